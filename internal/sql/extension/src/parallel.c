/*-------------------------------------------------------------------------
 *
 * parallel.c
 *	  Keeping parallel workers away from encrypted tables.
 *
 * A worker has no connection to the proxy.  planner.c rules out a parallel plan
 * for a statement that names an encrypted table.  This file rules it out for a
 * statement that calls a user's function, which may read such a table even if
 * it is marked PARALLEL SAFE.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/transam.h"
#include "catalog/pg_language.h"
#include "catalog/pg_proc.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/cost.h"
#include "optimizer/planner.h"
#include "utils/syscache.h"

#include "planner.h"

static planner_hook_type next_planner_hook;

/* An aggregate counts too, whatever its own functions are written in. */
static bool
may_run_queries(Oid function, void *unused)
{
	HeapTuple tuple;
	bool compiled;

	if (function < FirstNormalObjectId)
		return false;
	tuple = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));
	if (!HeapTupleIsValid(tuple))
		return true;
	compiled = ((Form_pg_proc) GETSTRUCT(tuple))->prolang == ClanguageId;
	ReleaseSysCache(tuple);
	return !compiled;
}

static bool
calls_user_function(Node *node, void *unused)
{
	if (node == NULL)
		return false;
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, calls_user_function, NULL, 0);
	return check_functions_in_node(node, may_run_queries, NULL) ||
		   expression_tree_walker(node, calls_user_function, NULL);
}

static PlannedStmt *
plan_query(Query *query, const char *text, int options, ParamListInfo parameters)
{
	if ((options & CURSOR_OPT_PARALLEL_OK) != 0 && max_parallel_workers_per_gather > 0 &&
		calls_user_function((Node *) query, NULL))
		options &= ~CURSOR_OPT_PARALLEL_OK;
	if (next_planner_hook)
		return next_planner_hook(query, text, options, parameters);
	return standard_planner(query, text, options, parameters);
}

void
slrq_init_parallel(void)
{
	next_planner_hook = planner_hook;
	planner_hook = plan_query;
}
