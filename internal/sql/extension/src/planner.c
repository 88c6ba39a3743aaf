/*-------------------------------------------------------------------------
 *
 * planner.c
 *	  The paths and the plan of a scan of an encrypted table.
 *
 * An encrypted table is read by a custom scan, which sends its conditions to
 * the proxy.  The planner never sees a sequential scan or an index scan of it.
 * Scans by ctid and TABLESAMPLE go through the access method's callbacks.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/table.h"
#include "nodes/makefuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/plancat.h"
#include "optimizer/prep.h"
#include "optimizer/restrictinfo.h"
#include "parser/parsetree.h"
#include "utils/builtins.h"
#include "utils/guc.h"

#include "planner.h"

int slrq_strategy = SLRQ_STRATEGY_AUTO;

static const struct config_enum_entry strategies[] = {
	{"auto", SLRQ_STRATEGY_AUTO, false},
	{"index", SLRQ_STRATEGY_INDEX, false},
	{"fetch", SLRQ_STRATEGY_FETCH, false},
	{"scan", SLRQ_STRATEGY_SCAN, false},
	{NULL, 0, false}};

static get_relation_info_hook_type next_relation_info_hook;
static set_rel_pathlist_hook_type next_pathlist_hook;

/* Wraps bytes in a node, so that a plan that holds them can be copied. */
static Const *
pack_bytes(const void *data, int length)
{
	text *bytes = cstring_to_text_with_len(data, length);

	return makeConst(BYTEAOID, -1, InvalidOid, -1, PointerGetDatum(bytes), false, false);
}

/* The options are the first item of a path's custom_private, and of a plan's. */
void
slrq_unpack_options(List *custom_private, SlrqScanOptions *options)
{
	Const *packed = list_nth_node(Const, custom_private, SLRQ_SCAN_OPTIONS);

	memcpy(options, VARDATA(DatumGetPointer(packed->constvalue)), sizeof(*options));
}

static Plan *
make_plan(PlannerInfo *root, RelOptInfo *rel, CustomPath *path, List *targets, List *clauses, List *children)
{
	CustomScan *plan = makeNode(CustomScan);
	SlrqPredicate *own = slrq_read_clauses(root, rel, clauses);
	SlrqPredicate *join = slrq_read_clauses(root, rel, lsecond(path->custom_private));
	SlrqBoundList bounds = slrq_list_bounds(own);
	SlrqScanOptions options;
	StringInfo template;

	slrq_unpack_options(path->custom_private, &options);
	template = slrq_make_template(planner_rt_fetch(rel->relid, root)->relid, own, join, &options.ordering);

	plan->methods = &slrq_scan_methods;
	plan->flags = path->flags;
	plan->scan.scanrelid = rel->relid;
	plan->scan.plan.targetlist = targets;
	/* The proxy may return more rows than match, so every clause is checked here. */
	plan->scan.plan.qual = extract_actual_clauses(clauses, false);
	plan->custom_exprs = copyObject(bounds.expressions);
	plan->custom_private = list_make4(pack_bytes(&options, sizeof(options)),
									  pack_bytes(template->data, template->len),
									  bounds.types, bounds.arrays);
	return &plan->scan.plan;
}

static const CustomPathMethods path_methods = {
	.CustomName = "Encrypted Scan",
	.PlanCustomPath = make_plan,
};

bool
slrq_is_scan_path(Path *path)
{
	return IsA(path, CustomPath) && ((CustomPath *) path)->methods == &path_methods;
}

/*
 * Reports whether a query may run several times with other values: it refers
 * to an outer query's row, or is part of a recursive query.
 */
bool
slrq_query_repeats(PlannerInfo *root)
{
	for (PlannerInfo *outer = root->parent_root; outer != NULL; outer = outer->parent_root)
	{
		if (outer->plan_params != NIL || outer->hasRecursion)
			return true;
	}
	return false;
}

SlrqScanOptions
slrq_default_options(PlannerInfo *root, RelOptInfo *rel)
{
	PlanRowMark *mark = get_plan_rowmark(root->rowMarks, rel->relid);
	SlrqScanOptions options;

	memset(&options, 0, sizeof(options));
	options.for_write = bms_is_member(rel->relid, root->all_result_relids) ||
						(mark != NULL && RowMarkRequiresRowShareLock(mark->markType));
	options.repeats = slrq_query_repeats(root);
	options.table_rows = rel->tuples;
	options.join_param = -1;
	return options;
}

/*
 * Makes a path without costs.  join_clauses are the clauses whose bounds come
 * from a key collector.
 */
CustomPath *
slrq_make_path(PlannerInfo *root, RelOptInfo *rel, Relids required_outer,
			   const SlrqScanOptions *options, List *join_clauses)
{
	CustomPath *path = makeNode(CustomPath);

	path->methods = &path_methods;
	path->flags = CUSTOMPATH_SUPPORT_BACKWARD_SCAN | CUSTOMPATH_SUPPORT_PROJECTION;
	path->custom_private = list_make2(pack_bytes(options, sizeof(*options)), join_clauses);
	path->path.pathtype = T_CustomScan;
	path->path.parent = rel;
	path->path.pathtarget = rel->reltarget;
	path->path.param_info = get_baserel_parampathinfo(root, rel, required_outer);
	path->path.rows = path->path.param_info ? path->path.param_info->ppi_rows : rel->rows;
	return path;
}

static void
add_scan_path(PlannerInfo *root, RelOptInfo *rel, Relids required_outer)
{
	SlrqScanOptions options = slrq_default_options(root, rel);
	CustomPath *path;

	if (!bms_is_empty(required_outer))
		options.repeats = true;
	if (root->limit_tuples > 0 && root->query_pathkeys == NIL &&
		bms_membership(root->all_baserels) == BMS_SINGLETON)
		options.limit = (int64) Min(root->limit_tuples, PG_INT32_MAX);

	path = slrq_make_path(root, rel, required_outer, &options, NIL);
	slrq_cost_scan(root, &path->path);
	add_path(rel, &path->path);
}

static bool
member_is_column(PlannerInfo *root, RelOptInfo *rel, EquivalenceClass *class, EquivalenceMember *member, void *attnum)
{
	SlrqOperand *operand = slrq_read_operand(rel, (Node *) member->em_expr);

	return operand != NULL && operand->attnum == *(int *) attnum;
}

/* Lists the join clauses that could narrow a read by one of its indexes. */
static List *
list_join_clauses(PlannerInfo *root, RelOptInfo *rel)
{
	SlrqSummary *summary = rel->fdw_private;
	Bitmapset *indexed = NULL;
	List *clauses = NIL;
	ListCell *cell;

	foreach(cell, rel->joininfo)
	{
		if (join_clause_is_movable_to(lfirst(cell), rel))
			clauses = lappend(clauses, lfirst(cell));
	}
	foreach(cell, summary->indexes)
		indexed = bms_add_members(indexed, lfirst(cell));
	for (int attnum = bms_next_member(indexed, -1); attnum >= 0; attnum = bms_next_member(indexed, attnum))
	{
		List *equalities = generate_implied_equalities_for_column(root, rel, member_is_column, &attnum,
																  rel->lateral_referencers);

		clauses = list_concat(clauses, equalities);
	}
	return slrq_indexed_clauses(root, rel, clauses);
}

/* Adds the paths that look up the matches of each row of other tables. */
static void
add_parameterized_paths(PlannerInfo *root, RelOptInfo *rel)
{
	List *tried = NIL;
	Relids all = NULL;
	ListCell *cell;

	foreach(cell, list_join_clauses(root, rel))
	{
		Relids outer = bms_union(lfirst_node(RestrictInfo, cell)->clause_relids, rel->lateral_relids);

		outer = bms_del_member(outer, rel->relid);
		if (bms_is_empty(outer) || bms_equal(outer, rel->lateral_relids))
			continue;
		add_scan_path(root, rel, outer);
		tried = lappend(tried, outer);
		all = bms_add_members(all, outer);
	}

	/* The columns of one index may be joined to different tables. */
	if (list_length(tried) > 1 && !bms_equal(all, linitial(tried)))
		add_scan_path(root, rel, all);
}

static bool
has_current_of(RelOptInfo *rel)
{
	ListCell *cell;

	foreach(cell, rel->baserestrictinfo)
	{
		if (IsA(lfirst_node(RestrictInfo, cell)->clause, CurrentOfExpr))
			return true;
	}
	return false;
}

static void
replace_paths(PlannerInfo *root, RelOptInfo *rel, Index rti, RangeTblEntry *rte)
{
	if (next_pathlist_hook)
		next_pathlist_hook(root, rel, rti, rte);
	if (rte->rtekind != RTE_RELATION || rte->inh || rte->tablesample != NULL ||
		IS_DUMMY_REL(rel) || !slrq_relid_is_encrypted(rte->relid))
		return;

	slrq_raise_blind_estimate(root, rel);
	rel->pathlist = NIL;
	rel->partial_pathlist = NIL;
	create_tidscan_paths(root, rel);

	/* Only a scan by ctid can evaluate WHERE CURRENT OF. */
	if (has_current_of(rel) && rel->pathlist != NIL)
		return;

	add_scan_path(root, rel, rel->lateral_relids);

	/* Under the strategy scan, every further read would download the table again. */
	if (slrq_strategy == SLRQ_STRATEGY_SCAN)
		return;
	add_parameterized_paths(root, rel);
	slrq_add_ordered_path(root, rel);
}

/*
 * The engine's indexes of an encrypted table are empty.  A unique index still
 * proves that its columns are unique, so it stays in the list, with no way to
 * scan it.  The planner does not probe a hypothetical index for its extremes.
 */
static List *
disable_indexes(List *indexes)
{
	List *unique = NIL;
	ListCell *cell;

	foreach(cell, indexes)
	{
		IndexOptInfo *index = lfirst(cell);

		if (!index->unique)
			continue;
		index->hypothetical = true;
		index->amhasgettuple = false;
		index->amhasgetbitmap = false;
		index->amcanparallel = false;
		index->sortopfamily = NULL;
		unique = lappend(unique, index);
	}
	return unique;
}

static void
adjust_relation_info(PlannerInfo *root, Oid relid, bool inhparent, RelOptInfo *rel)
{
	Relation table;

	if (next_relation_info_hook)
		next_relation_info_hook(root, relid, inhparent, rel);
	if (!slrq_relid_is_encrypted(relid))
		return;

	/* A parallel worker has no connection to the proxy. */
	root->glob->parallelModeOK = false;
	rel->rel_parallel_workers = 0;

	rel->indexlist = disable_indexes(rel->indexlist);
	rel->statlist = NIL;
	if (inhparent)
		return;

	/* A statement that never starts its scan could still leave its text or its plan in a log. */
	if (slrq_has_proxy())
		slrq_confine();

	table = table_open(relid, NoLock);
	rel->fdw_private = slrq_planned_summary(table);
	table_close(table, NoLock);
}

void
slrq_init_planner(void)
{
	DefineCustomEnumVariable("slrq.strategy", "Sets how encrypted tables are read.", NULL,
							 &slrq_strategy, SLRQ_STRATEGY_AUTO, strategies,
							 PGC_USERSET, GUC_EXPLAIN, NULL, NULL, NULL);
	RegisterCustomScanMethods(&slrq_scan_methods);
	RegisterCustomScanMethods(&slrq_collector_methods);

	next_relation_info_hook = get_relation_info_hook;
	get_relation_info_hook = adjust_relation_info;
	next_pathlist_hook = set_rel_pathlist_hook;
	set_rel_pathlist_hook = replace_paths;

	slrq_init_parallel();
	slrq_init_join_paths();
	slrq_init_statistics();
	slrq_init_explain();
}
