/*-------------------------------------------------------------------------
 *
 * explain.c
 *	  The searches in EXPLAIN's output.
 *
 * PostgreSQL prints the plan.  The searches follow it, under the key "Encrypted
 * Searches".  EXPLAIN ends the executor before it closes a statement's output,
 * so they are printed from the ExecutorEnd hook.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "executor/executor.h"
#include "lib/ilist.h"
#include "libpq/pqformat.h"
#include "tcop/tcopprot.h"

#include "explain.h"

/* A statement that is being explained.  It lives in the executor's memory. */
typedef struct Explained
{
	dlist_node link;
	MemoryContextCallback unlink;
	EState *estate;
	ExplainState *es; /* NULL until it is known */
	List *scans;	  /* SlrqScanReports */
	List *nested;	  /* SlrqNestedReports */
} Explained;

/* The innermost statement comes first. */
static dlist_head explained = DLIST_STATIC_INIT(explained);

/* This is the output of the EXPLAIN whose executor is about to start. */
static ExplainState *starting_output;

static ExplainOneQuery_hook_type next_explain_hook;
static ExecutorStart_hook_type next_start_hook;
static ExecutorEnd_hook_type next_end_hook;

static Explained *
find_explained(EState *estate)
{
	dlist_iter iterator;

	dlist_foreach(iterator, &explained)
	{
		Explained *statement = dlist_container(Explained, link, iterator.cur);

		if (statement->estate == estate)
			return statement;
	}
	return NULL;
}

/* Reports whether the statement names a scan's table more than once. */
static bool
table_recurs(SlrqScan *scan)
{
	int scans = 0;
	ListCell *cell;

	foreach(cell, scan->node.ss.ps.state->es_range_table)
	{
		if (lfirst_node(RangeTblEntry, cell)->relid == RelationGetRelid(scan->node.ss.ss_currentRelation))
			scans++;
	}
	return scans > 1;
}

/* Asks the proxy how a scan would run. */
static StringInfo
plan_search(SlrqScan *scan)
{
	SlrqWindow window = {.pending = true};
	bool has_windows = scan->windows != NULL && scan->strategy != SLRQ_STRATEGY_SCAN;

	/* The proxy changes its strategy once a statement has read a table a few times. */
	if (table_recurs(scan))
		scan->options.repeats = true;
	slrq_encode_conditions(&scan->conditions, scan, true);
	return slrq_explain_read(scan->read, slrq_finish_search(scan, has_windows ? &window : NULL));
}

/* Takes a scan's report while PostgreSQL prints the scan's node. */
void
slrq_explain_scan(CustomScanState *node, List *ancestors, ExplainState *es)
{
	SlrqScan *scan = (SlrqScan *) node;
	Explained *statement = find_explained(node->ss.ps.state);
	SlrqScanReport *report;
	MemoryContext previous;

	if (statement == NULL || scan->read == NULL)
		return;
	statement->es = es;

	previous = MemoryContextSwitchTo(statement->estate->es_query_cxt);
	report = palloc(sizeof(SlrqScanReport));
	report->relation = slrq_relation_label(node->ss.ss_currentRelation);
	if (es->analyze)
	{
		report->entries = slrq_end_read(scan->read, true);
		scan->read = NULL;
	}
	else
		report->entries = plan_search(scan);
	statement->scans = lappend(statement->scans, report);
	MemoryContextSwitchTo(previous);
}

static void
add_nested(Explained *statement, const SlrqNestedReport *entry)
{
	MemoryContext previous;
	SlrqNestedReport *report;
	ListCell *cell;

	foreach(cell, statement->nested)
	{
		report = lfirst(cell);
		if (strcmp(report->relation, entry->relation) == 0 && strcmp(report->strategy, entry->strategy) == 0)
		{
			report->reads += entry->reads;
			return;
		}
	}

	previous = MemoryContextSwitchTo(statement->estate->es_query_cxt);
	report = palloc(sizeof(SlrqNestedReport));
	report->relation = pstrdup(entry->relation);
	report->strategy = pstrdup(entry->strategy);
	report->dsp_learns = pstrdup(entry->dsp_learns);
	report->dap_learns = pstrdup(entry->dap_learns);
	report->reads = entry->reads;
	statement->nested = lappend(statement->nested, report);
	MemoryContextSwitchTo(previous);
}

/* Ends a scan's read.  Within an EXPLAIN ANALYZE of another statement, reports it there. */
void
slrq_end_scan_read(SlrqScan *scan)
{
	Explained *outermost = NULL;
	StringInfo entries;

	if (scan->read == NULL)
		return;
	if (!dlist_is_empty(&explained) && scan->conditions.len > 0)
		outermost = dlist_tail_element(Explained, link, &explained);
	if (outermost == NULL || outermost->estate == scan->node.ss.ps.state || outermost->estate->es_instrument == 0)
	{
		slrq_end_read(scan->read, false);
		return;
	}

	entries = slrq_end_read(scan->read, true);
	for (uint32 count = pq_getmsgint(entries, 4); count > 0; count--)
	{
		SlrqNestedReport entry = slrq_skip_entry(entries);

		entry.relation = slrq_relation_label(scan->node.ss.ss_currentRelation);
		add_nested(outermost, &entry);
	}
}

static void
forget_explained(void *statement)
{
	dlist_delete(&((Explained *) statement)->link);
}

static void
start_executor(QueryDesc *query, int eflags)
{
	bool is_explained = query->instrument_options != 0 || (eflags & EXEC_FLAG_EXPLAIN_ONLY) != 0;
	Explained *statement;

	if (next_start_hook)
		next_start_hook(query, eflags);
	else
		standard_ExecutorStart(query, eflags);
	if (!is_explained)
		return;

	statement = MemoryContextAllocZero(query->estate->es_query_cxt, sizeof(Explained));
	statement->estate = query->estate;
	statement->es = starting_output;
	starting_output = NULL;
	statement->unlink.func = forget_explained;
	statement->unlink.arg = statement;
	dlist_push_head(&explained, &statement->link);
	MemoryContextRegisterResetCallback(query->estate->es_query_cxt, &statement->unlink);
}

/* Another extension, such as auto_explain, may have printed the plan and closed its output. */
static bool
is_open(ExplainState *es)
{
	return es != NULL && (es->format == EXPLAIN_FORMAT_TEXT || es->indent > 0 || es->grouping_stack != NIL);
}

static void
end_executor(QueryDesc *query)
{
	Explained *statement = find_explained(query->estate);

	if (statement != NULL && is_open(statement->es))
		slrq_print_searches(statement->es, query, statement->scans, statement->nested);
	if (next_end_hook)
		next_end_hook(query);
	else
		standard_ExecutorEnd(query);
}

#ifdef LACKS_STANDARD_EXPLAIN
/* Plans a query and explains it, as PostgreSQL does if there is no hook. */
static void
standard_ExplainOneQuery(Query *query, int options, IntoClause *into, ExplainState *es,
						 const char *text, ParamListInfo parameters, QueryEnvironment *environment)
{
	BufferUsage buffers_before = pgBufferUsage;
	BufferUsage buffers = {0};
	instr_time began;
	instr_time took;
	PlannedStmt *plan;

	INSTR_TIME_SET_CURRENT(began);
	plan = pg_plan_query(query, text, options, parameters);
	INSTR_TIME_SET_CURRENT(took);
	INSTR_TIME_SUBTRACT(took, began);
	BufferUsageAccumDiff(&buffers, &pgBufferUsage, &buffers_before);
	ExplainOnePlan(plan, into, es, text, parameters, environment, &took, es->buffers ? &buffers : NULL);
}
#endif

/* Notes the output, since a plan whose only reads are in functions has no scan to find it. */
static void
explain_query(Query *query, int options, IntoClause *into, ExplainState *es,
			  const char *text, ParamListInfo parameters, QueryEnvironment *environment)
{
	starting_output = es;
	PG_TRY();
	{
		if (next_explain_hook)
			next_explain_hook(query, options, into, es, text, parameters, environment);
		else
			standard_ExplainOneQuery(query, options, into, es, text, parameters, environment);
	}
	PG_FINALLY();
	{
		starting_output = NULL;
	}
	PG_END_TRY();
}

void
slrq_init_explain(void)
{
	next_explain_hook = ExplainOneQuery_hook;
	ExplainOneQuery_hook = explain_query;
	next_start_hook = ExecutorStart_hook;
	ExecutorStart_hook = start_executor;
	next_end_hook = ExecutorEnd_hook;
	ExecutorEnd_hook = end_executor;
}
