#include "postgres.h"

#include "slrq.h"

void
slrq_init_utility(void)
{
}
