/* The kernel for any processor. setup.py gives each build its flags. */
#define MODULE_NAME "_kernel"
#define MODULE_INIT PyInit__kernel
#include "module.h"
