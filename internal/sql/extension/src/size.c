/*-------------------------------------------------------------------------
 *
 * size.c
 *	  Makes pg_relation_size() and its relatives give an encrypted table's
 *	  size at the DSP.
 *
 * Those functions measure files, and never ask the access method.  So the
 * planner calls the functions of the same names in the schema slrq instead.
 * A view's stored definition is not changed.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/relation.h"
#include "catalog/namespace.h"
#include "catalog/pg_collation.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/planner.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "utility.h"

static planner_hook_type next_planner_hook;

PG_FUNCTION_INFO_V1(slrq_relation_size);
PG_FUNCTION_INFO_V1(slrq_table_size);
PG_FUNCTION_INFO_V1(slrq_total_relation_size);

/* Returns the stored size if the first argument is an encrypted table, and else calls the built-in function. */
static Datum
measure(FunctionCallInfo fcinfo, Oid builtin, PGFunction measure_files, bool wants_rows)
{
	Datum permitted = DirectFunctionCall2(has_function_privilege_id, ObjectIdGetDatum(builtin), CStringGetTextDatum("EXECUTE"));
	Relation rel;
	bool is_stored;
	uint64 size;

	if (!DatumGetBool(permitted))
		aclcheck_error(ACLCHECK_NO_PRIV, OBJECT_FUNCTION, get_func_name(builtin));
	if (!wants_rows || !slrq_has_proxy() || !slrq_relid_is_encrypted(PG_GETARG_OID(0)))
		return measure_files(fcinfo);
	rel = try_relation_open(PG_GETARG_OID(0), AccessShareLock);
	if (rel == NULL)
		PG_RETURN_NULL();
	is_stored = slrq_is_encrypted(rel);
	size = is_stored ? slrq_stored_size(rel) : 0;
	relation_close(rel, AccessShareLock);
	return is_stored ? Int64GetDatum(size) : measure_files(fcinfo);
}

Datum
slrq_relation_size(PG_FUNCTION_ARGS)
{
	bool is_main_fork = strcmp(text_to_cstring(PG_GETARG_TEXT_PP(1)), "main") == 0;

	return measure(fcinfo, F_PG_RELATION_SIZE_REGCLASS_TEXT, pg_relation_size, is_main_fork);
}

Datum
slrq_table_size(PG_FUNCTION_ARGS)
{
	return measure(fcinfo, F_PG_TABLE_SIZE, pg_table_size, true);
}

Datum
slrq_total_relation_size(PG_FUNCTION_ARGS)
{
	return measure(fcinfo, F_PG_TOTAL_RELATION_SIZE, pg_total_relation_size, true);
}

static void
redirect_call(FuncExpr *call)
{
	Oid types[] = {REGCLASSOID, TEXTOID};
	bool takes_fork = call->funcid == F_PG_RELATION_SIZE_REGCLASS || call->funcid == F_PG_RELATION_SIZE_REGCLASS_TEXT;
	Oid ours;

	if (!takes_fork && call->funcid != F_PG_TABLE_SIZE && call->funcid != F_PG_TOTAL_RELATION_SIZE)
		return;
	ours = GetSysCacheOid3(PROCNAMEARGSNSP, Anum_pg_proc_oid, CStringGetDatum(get_func_name(call->funcid)),
						   PointerGetDatum(buildoidvector(types, takes_fork ? 2 : 1)),
						   ObjectIdGetDatum(get_namespace_oid("slrq", true)));
	if (!OidIsValid(ours))
		return;
	if (call->funcid == F_PG_RELATION_SIZE_REGCLASS)
		call->args = lappend(call->args, makeConst(TEXTOID, -1, DEFAULT_COLLATION_OID, -1, CStringGetTextDatum("main"), false, false));
	call->funcid = ours;
}

static bool
redirect_calls(Node *node, void *unused)
{
	if (node == NULL)
		return false;
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, redirect_calls, NULL, 0);
	if (IsA(node, FuncExpr))
		redirect_call((FuncExpr *) node);
	return expression_tree_walker(node, redirect_calls, NULL);
}

static PlannedStmt *
plan_query(Query *query, const char *text, int options, ParamListInfo parameters)
{
	if (slrq_has_proxy())
		redirect_calls((Node *) query, NULL);
	if (next_planner_hook)
		return next_planner_hook(query, text, options, parameters);
	return standard_planner(query, text, options, parameters);
}

void
slrq_init_size(void)
{
	next_planner_hook = planner_hook;
	planner_hook = plan_query;
}
