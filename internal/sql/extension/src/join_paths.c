/*-------------------------------------------------------------------------
 *
 * join_paths.c
 *	  Joins in which one side narrows the read of the other, in one batch.
 *
 * A key collector reads the small side of a join ahead.  The scan of the
 * encrypted table then asks the proxy only for the rows that can match.  Any
 * join method can run on top of the pair, so the paths are made by offering
 * PostgreSQL the two sides again.  join_keys.c has the executor's part.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "nodes/makefuncs.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/paramassign.h"
#include "optimizer/paths.h"

#include "planner.h"

static set_join_pathlist_hook_type next_join_hook;

/* The path's custom_private is the plan's, followed by the bounds. */
static Plan *
make_collector_plan(PlannerInfo *root, RelOptInfo *rel, CustomPath *path, List *targets, List *clauses, List *children)
{
	CustomScan *plan = makeNode(CustomScan);
	Plan *child = linitial(children);

	plan->methods = &slrq_collector_methods;
	plan->scan.plan.targetlist = targets;
	plan->custom_plans = children;
	plan->custom_scan_tlist = copyObject(child->targetlist);
	plan->custom_private = linitial(path->custom_private);
	plan->custom_exprs = copyObject((List *) lsecond(path->custom_private));
	return &plan->scan.plan;
}

static const CustomPathMethods collector_path_methods = {
	.CustomName = "Join Keys",
	.PlanCustomPath = make_collector_plan,
};

static Path *
make_collector_path(Path *source, int param, SlrqBoundList bounds)
{
	CustomPath *path = makeNode(CustomPath);

	path->methods = &collector_path_methods;
	path->custom_paths = list_make1(source);
	path->custom_private = list_make2(list_make3(makeInteger(param), bounds.types, bounds.arrays), bounds.expressions);
	path->path.pathtype = T_CustomScan;
	path->path.parent = source->parent;
	path->path.pathtarget = source->pathtarget;
	path->path.pathkeys = source->pathkeys;
	path->path.rows = source->rows;
	path->path.startup_cost = source->total_cost + source->rows * cpu_operator_cost;
	path->path.total_cost = path->path.startup_cost + source->rows * cpu_operator_cost;
	return &path->path;
}

static bool
is_collector_path(Path *path)
{
	return IsA(path, CustomPath) && ((CustomPath *) path)->methods == &collector_path_methods;
}

/* Makes a path the only path of its relation. */
static void
offer_only(RelOptInfo *rel, Path *path)
{
	rel->pathlist = list_make1(path);
	rel->partial_pathlist = NIL;
	rel->cheapest_startup_path = path;
	rel->cheapest_total_path = path;
	rel->cheapest_unique_path = NULL;
	rel->cheapest_parameterized_paths = list_make1(path);
}

static void
restore_paths(RelOptInfo *rel, const RelOptInfo *saved)
{
	rel->pathlist = saved->pathlist;
	rel->partial_pathlist = saved->partial_pathlist;
	rel->cheapest_startup_path = saved->cheapest_startup_path;
	rel->cheapest_total_path = saved->cheapest_total_path;
	rel->cheapest_unique_path = saved->cheapest_unique_path;
	rel->cheapest_parameterized_paths = saved->cheapest_parameterized_paths;
}

/* One way to join two relations. */
typedef struct Pairing
{
	RelOptInfo *joinrel;
	RelOptInfo *outer;
	RelOptInfo *inner;
	JoinType type;
	JoinPathExtraData *extra;
} Pairing;

/* Lists the clauses that a row of table must satisfy with some row of the other side. */
static List *
list_key_clauses(PlannerInfo *root, Pairing *join, RelOptInfo *table)
{
	List *clauses = NIL;
	ListCell *cell;

	foreach(cell, join->extra->restrictlist)
	{
		RestrictInfo *clause = lfirst(cell);

		/* A WHERE clause of an outer join also sees the rows that had no match. */
		if (!IS_OUTER_JOIN(join->type) || !RINFO_IS_PUSHED_DOWN(clause, join->joinrel->relids))
			clauses = lappend(clauses, clause);
	}
	return slrq_indexed_clauses(root, table, clauses);
}

/*
 * Returns the PARAM_EXEC through which a table's scan finds its collector.  A
 * plan uses only one of the table's paths, so they all share the parameter.
 */
static int
join_param(PlannerInfo *root, RelOptInfo *table)
{
	SlrqSummary *summary = table->fdw_private;

	if (summary->join_param < 0)
	{
		/* The genetic optimizer frees the current context after each attempt. */
		MemoryContext previous = MemoryContextSwitchTo(root->planner_cxt);

		summary->join_param = assign_special_exec_param(root);
		MemoryContextSwitchTo(previous);
	}
	return summary->join_param;
}

/* Adds the joins in which the keys of source narrow the read of table. */
static void
add_keyed_joins(PlannerInfo *root, Pairing *join, RelOptInfo *table, RelOptInfo *source)
{
	Path *rows = source->cheapest_total_path;
	SlrqScanOptions options;
	SlrqBoundList bounds;
	RelOptInfo saved_table;
	RelOptInfo saved_source;
	CustomPath *scan;
	List *clauses;

	if (!slrq_is_scan_path(table->cheapest_total_path) || table->rows <= SLRQ_FEW_ROWS ||
		rows->param_info != NULL || rows->rows > SLRQ_MAX_JOIN_KEYS)
		return;
	clauses = list_key_clauses(root, join, table);
	bounds = slrq_list_bounds(slrq_read_clauses(root, table, clauses));
	if (bounds.expressions == NIL)
		return;

	options = slrq_default_options(root, table);
	options.join_param = join_param(root, table);
	options.max_join_keys = slrq_max_join_keys(root, table, clauses);
	scan = slrq_make_path(root, table, NULL, &options, clauses);
	slrq_cost_keyed_scan(root, &scan->path, clauses, rows->rows);

	saved_table = *table;
	saved_source = *source;
	offer_only(table, &scan->path);
	offer_only(source, make_collector_path(rows, options.join_param, bounds));
	add_paths_to_joinrel(root, join->joinrel, join->outer, join->inner, join->type,
						 join->extra->sjinfo, join->extra->restrictlist);
	restore_paths(table, &saved_table);
	restore_paths(source, &saved_source);
}

static void
add_join_paths(PlannerInfo *root, RelOptInfo *joinrel, RelOptInfo *outer, RelOptInfo *inner,
			   JoinType type, JoinPathExtraData *extra)
{
	Pairing join = {joinrel, outer, inner, type, extra};
	bool keeps_outer = type == JOIN_LEFT || type == JOIN_ANTI || type == JOIN_FULL;
	bool keeps_inner = IS_OUTER_JOIN(type) && type != JOIN_LEFT && type != JOIN_ANTI;

	/* add_keyed_joins() comes back here. */
	if (is_collector_path(outer->cheapest_total_path) || is_collector_path(inner->cheapest_total_path))
		return;
	if (next_join_hook)
		next_join_hook(root, joinrel, outer, inner, type, extra);

	/*
	 * The keys must be the same each time the join runs, because a hash table
	 * or a sort of the narrowed rows is kept from one run to the next.
	 */
	if (slrq_strategy == SLRQ_STRATEGY_SCAN || slrq_query_repeats(root) ||
		!bms_is_empty(outer->lateral_relids) || !bms_is_empty(inner->lateral_relids))
		return;

	/* A side can be narrowed only if the join drops its rows that have no match. */
	if (!keeps_outer)
		add_keyed_joins(root, &join, outer, inner);
	if (!keeps_inner)
		add_keyed_joins(root, &join, inner, outer);
}

void
slrq_init_join_paths(void)
{
	next_join_hook = set_join_pathlist_hook;
	set_join_pathlist_hook = add_join_paths;
}
