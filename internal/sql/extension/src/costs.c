/*-------------------------------------------------------------------------
 *
 * costs.c
 *	  What a read of an encrypted table costs.
 *
 * Costs are worked out in seconds from the measured link to the DSP, and then
 * converted to the planner's unit.  A read is costed as a download of the
 * leaves that its conditions meet.  The proxy picks the actual strategy.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include <math.h>

#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"

#include "planner.h"

/* With the default settings, this is roughly how long one unit of cost takes. */
#define SECONDS_PER_COST 5e-6

/* These are rough times, in seconds. */
#define REQUEST_TIME 40e-6		/* to ask the proxy for a few rows */
#define UNSEAL_TIME 0.15e-6		/* to open and test one stored row */
#define TRANSFER_TIME 0.15e-6	/* to move one row into the engine */
#define JOIN_KEY_TIME 2e-6		/* to turn one row's join keys into a box */
#define INDEX_SEARCH_TIME 10e-3 /* to run SLRQ once, without the link */

/* A private retrieval costs about this share of a download of the table. */
#define RETRIEVAL_SHARE 0.05

/* Join keys are not sent if they would match more than this share of the rows. */
#define MAX_KEYED_SHARE 0.5

/*
 * The other side of a join often has fewer rows than estimated, and the
 * executor drops keys that do not pay.  So if the table has at least
 * ROWS_PER_CHEAP_KEY rows for each key, keys are assumed to save something.
 */
#define ROWS_PER_CHEAP_KEY 8
#define LEAST_KEYED_SAVING 0.1

/* Without a histogram, all of a scan's ranges together are assumed to keep this share. */
#define BLIND_RANGE_SELECTIVITY 0.1

static bool
is_range_clause(Expr *clause)
{
	RegProcedure estimator;

	if (!IsA(clause, OpExpr))
		return false;
	estimator = get_oprrest(((OpExpr *) clause)->opno);
	return estimator == F_SCALARLTSEL || estimator == F_SCALARLESEL ||
		   estimator == F_SCALARGTSEL || estimator == F_SCALARGESEL;
}

/*
 * An oblivious table has no histograms, so PostgreSQL takes each BETWEEN to
 * keep one row in 200.  With two of them it expects a single row, and joins by
 * a nested loop that may never finish.  This makes the estimate cautious.
 */
void
slrq_raise_blind_estimate(PlannerInfo *root, RelOptInfo *rel)
{
	SlrqSummary *table = rel->fdw_private;
	List *others = NIL;
	Selectivity selectivity;
	ListCell *cell;

	if (!table->oblivious)
		return;
	foreach(cell, rel->baserestrictinfo)
	{
		if (!is_range_clause(lfirst_node(RestrictInfo, cell)->clause))
			others = lappend(others, lfirst(cell));
	}
	selectivity = clauselist_selectivity(root, others, 0, JOIN_INNER, NULL);
	rel->rows = Max(rel->rows, clamp_row_est(rel->tuples * selectivity * BLIND_RANGE_SELECTIVITY));
}

static double
download_time(SlrqSummary *table, double share)
{
	/* Each index holds its own copy of the rows. */
	double bytes = table->bytes / Max(list_length(table->indexes), 1);

	return table->round_trip + share * (bytes / table->bytes_per_second + table->rows * UNSEAL_TIME);
}

/*
 * Estimates the share of an index's leaves that a box meets.  The box has this
 * selectivity, and constrains so many of the index's columns.  Along each of
 * those columns it overlaps about one leaf more than it covers.
 */
static double
share_of_leaves(SlrqSummary *table, Bitmapset *index, int constrained, Selectivity selectivity)
{
	double leaves = Max(table->rows / table->leaf_rows, 1);
	double leaf_side = pow(leaves, -1.0 / bms_num_members(index));
	double box_side = pow(selectivity, 1.0 / constrained);

	return Min(pow(box_side + leaf_side, constrained), 1);
}

/* Estimates the share of the table that the clauses download from their best index. */
static double
share_downloaded(PlannerInfo *root, RelOptInfo *rel, List *clauses)
{
	SlrqSummary *table = rel->fdw_private;
	List *predicates = NIL;
	double best = 1;
	ListCell *cell;

	if (slrq_strategy == SLRQ_STRATEGY_SCAN)
		return 1;
	foreach(cell, clauses)
		predicates = lappend(predicates, slrq_read_clause(root, rel, lfirst(cell)));

	foreach(cell, table->indexes)
	{
		Bitmapset *constrained = NULL;
		List *narrowing = NIL;
		ListCell *clause;
		ListCell *predicate;
		double share;

		forboth(clause, clauses, predicate, predicates)
		{
			Bitmapset *columns = slrq_narrowed_columns(lfirst(predicate), lfirst(cell));

			if (columns != NULL)
				narrowing = lappend(narrowing, lfirst(clause));
			constrained = bms_add_members(constrained, columns);
		}
		if (narrowing == NIL)
			continue;
		share = share_of_leaves(table, lfirst(cell), bms_num_members(constrained),
								clauselist_selectivity(root, narrowing, rel->relid, JOIN_INNER, NULL));
		best = Min(best, share);
	}
	return best;
}

/* Lists the clauses that narrow at least one index. */
List *
slrq_indexed_clauses(PlannerInfo *root, RelOptInfo *rel, List *clauses)
{
	SlrqSummary *table = rel->fdw_private;
	List *indexed = NIL;
	ListCell *cell;

	foreach(cell, clauses)
	{
		SlrqPredicate *predicate = slrq_read_clause(root, rel, lfirst(cell));
		ListCell *index;

		foreach(index, table->indexes)
		{
			if (slrq_narrowed_columns(predicate, lfirst(index)) != NULL)
				indexed = list_append_unique_ptr(indexed, lfirst(cell));
		}
	}
	return indexed;
}

/* Estimates how many rows pass the clauses that the proxy applies, which are those on indexed columns. */
static double
rows_transferred(PlannerInfo *root, RelOptInfo *rel, List *clauses)
{
	List *pushed = slrq_indexed_clauses(root, rel, clauses);
	double rows = clamp_row_est(rel->tuples * clauselist_selectivity(root, pushed, rel->relid, JOIN_INNER, NULL));

	/* slrq_raise_blind_estimate() may have raised the estimate for these clauses. */
	return clauses == rel->baserestrictinfo ? Max(rows, rel->rows) : rows;
}

/* Estimates how often a parameterized path runs, as PostgreSQL does for an index scan. */
static double
count_loops(PlannerInfo *root, Path *path)
{
	Relids outer = PATH_REQ_OUTER(path);
	double loops = 0;

	for (int relid = bms_next_member(outer, -1); relid >= 0; relid = bms_next_member(outer, relid))
	{
		RelOptInfo *rel = relid < root->simple_rel_array_size ? root->simple_rel_array[relid] : NULL;

		if (rel != NULL && rel->rows > 0 && (loops == 0 || rel->rows < loops))
			loops = rel->rows;
	}
	return Max(loops, 1);
}

/*
 * Returns the mean time of one lookup among many.  The proxy keeps the leaves
 * that it has seen, and downloads the whole index once the lookups have cost
 * as much as that.  It does neither under the strategy index.
 */
static double
lookup_time(SlrqSummary *table, double share, double loops)
{
	double miss;

	if (table->oblivious)
		miss = download_time(table, Max(share, RETRIEVAL_SHARE));
	else if (slrq_strategy == SLRQ_STRATEGY_INDEX)
		return INDEX_SEARCH_TIME + 2 * table->round_trip + download_time(table, share);
	else
		miss = download_time(table, share);

	if (slrq_strategy == SLRQ_STRATEGY_SCAN)
		return miss;
	return Min(miss, 2 * download_time(table, 1) / loops);
}

/* Sets the costs of a path whose read takes so long, and hands the engine so many rows. */
static void
set_costs(PlannerInfo *root, Path *path, List *clauses, double read_time, double transferred)
{
	SlrqSummary *table = path->parent->fdw_private;
	QualCost filter;

	cost_qual_eval(&filter, clauses, root);
	path->startup_cost = filter.startup + path->pathtarget->cost.startup;
	path->total_cost = path->startup_cost +
					   (REQUEST_TIME + read_time + transferred * TRANSFER_TIME) / SECONDS_PER_COST +
					   transferred * (cpu_tuple_cost + filter.per_tuple) +
					   path->rows * path->pathtarget->cost.per_tuple;

	/* A read of an oblivious table returns nothing until it has everything. */
	if (!table->oblivious)
		read_time = Min(read_time, table->round_trip);
	path->startup_cost += (REQUEST_TIME + read_time) / SECONDS_PER_COST;
}

/* Costs a plain path or a parameterized path. */
void
slrq_cost_scan(PlannerInfo *root, Path *path)
{
	RelOptInfo *rel = path->parent;
	List *clauses = rel->baserestrictinfo;
	double share;
	double read_time;

	if (path->param_info != NULL)
		clauses = list_concat_copy(clauses, path->param_info->ppi_clauses);
	share = share_downloaded(root, rel, clauses);
	if (path->param_info != NULL)
		read_time = lookup_time(rel->fdw_private, share, count_loops(root, path));
	else
		read_time = download_time(rel->fdw_private, share);
	set_costs(root, path, clauses, read_time, rows_transferred(root, rel, clauses));
}

/* An ordered path starts after one window, and in all costs more than a read and a sort. */
void
slrq_cost_ordered_scan(PlannerInfo *root, Path *path, const SlrqOrdering *ordering)
{
	RelOptInfo *rel = path->parent;
	SlrqSummary *table = rel->fdw_private;
	double spanned = Min(ordering->first_rows / Max(rel->tuples, 1), 1);
	double transferred = rows_transferred(root, rel, rel->baserestrictinfo);
	double whole_share = share_downloaded(root, rel, rel->baserestrictinfo);
	double share = whole_share;
	Cost sort = 2 * cpu_operator_cost * transferred * log2(transferred + 1);
	Cost first_window;
	ListCell *cell;

	foreach(cell, table->indexes)
	{
		if (bms_is_member(ordering->attnum, lfirst(cell)))
			share = Min(share, share_of_leaves(table, lfirst(cell), 1, spanned));
	}
	set_costs(root, path, rel->baserestrictinfo, download_time(table, share), Min(transferred, ordering->first_rows));
	first_window = path->total_cost;

	set_costs(root, path, rel->baserestrictinfo, download_time(table, whole_share), transferred);
	path->startup_cost = first_window;
	path->total_cost += first_window + sort;
}

/* Returns the most join keys that are worth sending.  Only equalities are estimated well enough to say. */
int
slrq_max_join_keys(PlannerInfo *root, RelOptInfo *rel, List *join_clauses)
{
	Selectivity per_key = clauselist_selectivity(root, join_clauses, rel->relid, JOIN_INNER, NULL);
	ListCell *cell;

	foreach(cell, join_clauses)
	{
		if (lfirst_node(RestrictInfo, cell)->mergeopfamilies == NIL)
			return SLRQ_MAX_JOIN_KEYS;
	}
	return (int) ceil(MAX_KEYED_SHARE / Max(per_key, MAX_KEYED_SHARE / SLRQ_MAX_JOIN_KEYS));
}

/* Costs a path that reads, in one batch, the matches of so many rows of a join's other side. */
void
slrq_cost_keyed_scan(PlannerInfo *root, Path *path, List *join_clauses, double keys)
{
	RelOptInfo *rel = path->parent;
	Selectivity per_key = clauselist_selectivity(root, join_clauses, rel->relid, JOIN_INNER, NULL);
	Selectivity selectivity = Min(keys * per_key, 1 - LEAST_KEYED_SAVING);
	double key_share = share_downloaded(root, rel, list_concat_copy(rel->baserestrictinfo, join_clauses));
	double own_share = share_downloaded(root, rel, rel->baserestrictinfo);
	double share = own_share * (1 - pow(1 - Min(key_share / own_share, 1), keys));

	path->rows = clamp_row_est(rel->rows * selectivity);
	set_costs(root, path, rel->baserestrictinfo,
			  download_time(rel->fdw_private, share) + keys * JOIN_KEY_TIME,
			  rows_transferred(root, rel, rel->baserestrictinfo) * selectivity);
	if (keys * ROWS_PER_CHEAP_KEY <= rel->rows)
		path->total_cost = Min(path->total_cost, (1 - LEAST_KEYED_SAVING) * rel->cheapest_total_path->total_cost);
	path->startup_cost = Min(path->startup_cost, path->total_cost);
}
