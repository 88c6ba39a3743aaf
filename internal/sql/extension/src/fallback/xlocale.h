/*
 * glibc has dropped xlocale.h, but the headers of a PostgreSQL that was built
 * against an older glibc still include it.  This file is found only if the
 * system has none.
 */
#include <locale.h>
