/* The kernel for x86-64 processors with AVX-512. setup.py gives each build its flags. */
#define MODULE_NAME "_kernel_avx512"
#define MODULE_INIT PyInit__kernel_avx512
#include "module.h"
