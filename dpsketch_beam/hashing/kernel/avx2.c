/* The kernel for x86-64 processors with AVX2. setup.py gives each build its flags. */
#define MODULE_NAME "_kernel_avx2"
#define MODULE_INIT PyInit__kernel_avx2
#include "module.h"
