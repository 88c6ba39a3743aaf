/*-------------------------------------------------------------------------
 *
 * planner.h
 *	  The interfaces between the files that plan, run and explain a scan.
 *
 *-------------------------------------------------------------------------
 */
#ifndef SLRQ_PLANNER_H
#define SLRQ_PLANNER_H

#include "commands/explain.h"
#include "nodes/extensible.h"
#include "nodes/pathnodes.h"

#include "slrq.h"

/* planner.c: the paths of an encrypted table */

/* The proxy's package search lists the strategies in the same order. */
typedef enum SlrqStrategy
{
	SLRQ_STRATEGY_AUTO,
	SLRQ_STRATEGY_INDEX,
	SLRQ_STRATEGY_FETCH,
	SLRQ_STRATEGY_SCAN
} SlrqStrategy;

/* This is the setting slrq.strategy. */
extern int slrq_strategy;

/* A read of fewer rows is not worth narrowing by an order or by join keys. */
#define SLRQ_FEW_ROWS 500

/* The order of an ordered scan. */
typedef struct SlrqOrdering
{
	AttrNumber attnum; /* 0 if the scan is not ordered */
	int place;		   /* among the template's columns */
	bool descending;
	bool nulls_first;
	bool may_be_null;
	int64 limit;	  /* the rows that the statement takes, or 0 */
	int64 first_rows; /* the rows that the first window spans */
} SlrqOrdering;

/* What the planner tells the executor about a scan. */
typedef struct SlrqScanOptions
{
	bool for_write;	   /* the statement changes or locks the rows */
	bool repeats;	   /* the scan may run again with other bounds */
	int64 limit;	   /* a hint at how many rows are taken, or 0 */
	double table_rows; /* the table's size when it was planned */
	int join_param;	   /* the PARAM_EXEC of the join keys, or -1 */
	int max_join_keys; /* more would narrow too little to pay */
	SlrqOrdering ordering;
} SlrqScanOptions;

/* These are the items of a scan plan's custom_private. */
typedef enum SlrqScanItem
{
	SLRQ_SCAN_OPTIONS,	   /* a bytea Const that holds SlrqScanOptions */
	SLRQ_SCAN_TEMPLATE,	   /* a bytea Const from slrq_make_template() */
	SLRQ_SCAN_BOUND_TYPES, /* SlrqBoundList.types */
	SLRQ_SCAN_BOUND_ARRAYS /* SlrqBoundList.arrays */
} SlrqScanItem;

extern CustomPath *slrq_make_path(PlannerInfo *root, RelOptInfo *rel, Relids required_outer,
								  const SlrqScanOptions *options, List *join_clauses);
extern SlrqScanOptions slrq_default_options(PlannerInfo *root, RelOptInfo *rel);
extern bool slrq_is_scan_path(Path *path);
extern void slrq_unpack_options(List *custom_private, SlrqScanOptions *options);
extern bool slrq_query_repeats(PlannerInfo *root);

/* parallel.c: keeping parallel workers away from encrypted tables */

extern void slrq_init_parallel(void);

/* operands.c: the column's side of a comparison */

/* A function that keeps the order of its argument, or nearly. */
typedef struct SlrqStep
{
	char kind;
	Oid type;		/* of the result */
	char *argument; /* a unit, a field or a time zone */
} SlrqStep;

typedef struct SlrqOperand
{
	AttrNumber attnum;
	List *steps; /* SlrqSteps, innermost first */
} SlrqOperand;

extern SlrqOperand *slrq_read_operand(RelOptInfo *rel, Node *expression);
extern bool slrq_type_is_indexable(Oid type);
extern bool slrq_collation_orders_bytes(Oid collation);

/* conditions.c: the clauses that can narrow a read */

typedef enum SlrqPredicateKind
{
	SLRQ_PREDICATE_AND,
	SLRQ_PREDICATE_OR,
	SLRQ_PREDICATE_COMPARISON
} SlrqPredicateKind;

/* A predicate is true for every row that satisfies the clause it came from. */
typedef struct SlrqPredicate
{
	SlrqPredicateKind kind;
	List *terms; /* of an AND or an OR */

	/* The other fields describe a comparison. */
	SlrqOperand *operand;
	const char *operator;
	const char *quantifier; /* "ANY", "ALL" or NULL */
	Expr *bound;			/* NULL for a test such as IS NULL */
	Oid bound_type;			/* of an element, if there is a quantifier */
} SlrqPredicate;

extern SlrqPredicate *slrq_read_clause(PlannerInfo *root, RelOptInfo *rel, RestrictInfo *clause);
extern SlrqPredicate *slrq_read_clauses(PlannerInfo *root, RelOptInfo *rel, List *clauses);
extern Bitmapset *slrq_narrowed_columns(SlrqPredicate *predicate, Bitmapset *columns);

/* template.c: the part of a search that is fixed at planning */

/* The parameters of a condition, in order. */
typedef struct SlrqBoundList
{
	List *expressions;
	List *types;  /* OIDs */
	List *arrays; /* integers that say whether each is an array */
} SlrqBoundList;

extern SlrqBoundList slrq_list_bounds(SlrqPredicate *predicate);
extern StringInfo slrq_make_template(Oid relid, SlrqPredicate *own, SlrqPredicate *join, SlrqOrdering *ordering);

/* costs.c: what a read costs */

extern List *slrq_indexed_clauses(PlannerInfo *root, RelOptInfo *rel, List *clauses);
extern void slrq_raise_blind_estimate(PlannerInfo *root, RelOptInfo *rel);
extern void slrq_cost_scan(PlannerInfo *root, Path *path);
extern void slrq_cost_ordered_scan(PlannerInfo *root, Path *path, const SlrqOrdering *ordering);
extern int slrq_max_join_keys(PlannerInfo *root, RelOptInfo *rel, List *join_clauses);
extern void slrq_cost_keyed_scan(PlannerInfo *root, Path *path, List *join_clauses, double keys);

/* join_paths.c and join_keys.c: narrowing a read by the other side of a join */

/* The proxy's package search has the same limit. */
#define SLRQ_MAX_JOIN_KEYS 20000

/* These are the items of a key collector's custom_private. */
typedef enum SlrqCollectorItem
{
	SLRQ_COLLECTOR_PARAM, /* an Integer, as SlrqScanOptions.join_param */
	SLRQ_COLLECTOR_BOUND_TYPES,
	SLRQ_COLLECTOR_BOUND_ARRAYS
} SlrqCollectorItem;

extern const CustomScanMethods slrq_collector_methods;

extern void slrq_init_join_paths(void);
extern void slrq_put_join_keys(StringInfo search, EState *estate, const SlrqScanOptions *options, bool explain);

/* bounds.c: evaluating bounds before the first row is read */

typedef struct SlrqBounds SlrqBounds;

typedef enum SlrqEvaluation
{
	SLRQ_EVALUATE_ALL,
	SLRQ_EVALUATE_FIXED,  /* leave out the bounds that come from rows */
	SLRQ_EVALUATE_EXPLAIN /* report those bounds as pending */
} SlrqEvaluation;

extern SlrqBounds *slrq_prepare_bounds(PlanState *node, List *expressions, List *types, List *arrays);
extern void slrq_put_bounds(StringInfo search, SlrqBounds *bounds, SlrqEvaluation evaluation);
extern bool slrq_put_bounds_of_rows(StringInfo search, SlrqBounds *bounds, List *tuples);

/* guard.c: evaluating what PostgreSQL itself might never evaluate */

extern bool slrq_try(void (*function)(void *), void *argument);
extern bool slrq_try_initplan(EState *estate, int param);

/* scan.c: the executor's node */

typedef struct SlrqWindows SlrqWindows;

typedef struct SlrqScan
{
	CustomScanState node;
	SlrqScanOptions options;
	SlrqStrategy strategy;
	SlrqBounds *bounds;
	SlrqRead *read;			   /* NULL once it has been ended */
	bool keeps_rows;		   /* it can step backward and rewind */
	bool started;			   /* since the last rescan */
	double rows;			   /* returned since the last rescan */
	StringInfoData conditions; /* the current search, without its window */
	StringInfoData scratch;
	SlrqWindows *windows; /* NULL unless the scan is ordered */
} SlrqScan;

extern const CustomScanMethods slrq_scan_methods;

/* search.c: the searches that the proxy's package search decodes */

/* One step of an ordered scan. */
typedef struct SlrqWindow
{
	bool nulls;		  /* it includes the NULLs */
	bool pending;	  /* EXPLAIN asks about all windows */
	int64 rows;		  /* to span, or 0 for all that are left */
	StringInfo after; /* the encoded value that came last, or NULL */
} SlrqWindow;

extern void slrq_encode_conditions(StringInfo search, SlrqScan *scan, bool explain);
extern StringInfo slrq_finish_search(SlrqScan *scan, const SlrqWindow *window);

/* Returns the search of all rows under the session's strategy. */
extern StringInfo slrq_strategy_search(void);

/* ordered.c: reading a table in the order of a column */

extern void slrq_add_ordered_path(PlannerInfo *root, RelOptInfo *rel);
extern SlrqWindows *slrq_prepare_windows(SlrqScan *scan);
extern void slrq_restart_windows(SlrqWindows *windows, bool same_rows);
extern bool slrq_next_in_order(SlrqWindows *windows, ScanDirection direction, TupleTableSlot *slot);

/* explain.c: the searches in EXPLAIN's output */

extern void slrq_init_explain(void);
extern void slrq_explain_scan(CustomScanState *node, List *ancestors, ExplainState *es);
extern void slrq_end_scan_read(SlrqScan *scan);

/* statistics.c: what the proxy knows about a table */

/* The first field of a planner's request.  The proxy's planner.go lists them too. */
typedef enum SlrqQuestion
{
	SLRQ_ASK_SUMMARY = 's',
	SLRQ_ASK_COLUMN = 'c',
	SLRQ_ASK_REFRESH = 'r',
	SLRQ_ASK_LAST_WINDOW = 'w'
} SlrqQuestion;

/* The planner keeps this in the fdw_private of an encrypted table's RelOptInfo. */
typedef struct SlrqSummary
{
	double rows;
	double bytes;
	double round_trip; /* to the DSP, in seconds */
	double bytes_per_second;
	double leaf_rows;
	bool oblivious;
	List *indexes;	/* a Bitmapset of attribute numbers for each */
	int join_param; /* as in SlrqScanOptions; -1 until it is needed */
} SlrqSummary;

extern void slrq_init_statistics(void);
extern StringInfo slrq_begin_question(Relation rel, SlrqQuestion question);
extern SlrqSummary *slrq_planned_summary(Relation rel);
extern bool slrq_holds_encrypted_rows(Relation rel);

/* These serve ANALYZE. */
extern void slrq_analyze(Relation rel);
extern uint64 slrq_file_size(Relation rel, ForkNumber fork);
extern double slrq_count_for_analyze(Relation rel);

/* column_statistics.c: one column's statistics, in the form of pg_statistic */

extern HeapTuple slrq_get_column_statistics(StringInfo message, Relation rel, AttrNumber attnum);

#endif /* SLRQ_PLANNER_H */
