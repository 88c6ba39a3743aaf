/*-------------------------------------------------------------------------
 *
 * slrq.c
 *	  The extension's entry point.
 *
 * The library needs no shared memory.  The proxy loads it into each of its
 * sessions before the client's first statement.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "fmgr.h"

#include "slrq.h"

PG_MODULE_MAGIC;

void _PG_init(void);

void
_PG_init(void)
{
	slrq_init_transport();
	slrq_init_table();
	slrq_init_transaction();
	slrq_init_registry();
	slrq_init_planner();
	slrq_init_utility();

	/* Its hooks are installed last, so that they enclose all the others. */
	slrq_init_statement();
}
