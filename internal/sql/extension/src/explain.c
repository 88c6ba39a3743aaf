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
#include "mb/pg_wchar.h"
#include "nodes/nodeFuncs.h"
#include "tcop/tcopprot.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "planner.h"

/* The searches of one of the statement's own scans. */
typedef struct ScanReport
{
	char	   *relation;
	StringInfo	entries;		/* as the proxy's search.Report wrote them */
} ScanReport;

/*
 * The searches that functions and triggers made of one table by one strategy.
 * Their bounds and figures are left out, as they may be another role's.
 */
typedef struct NestedReport
{
	char	   *relation;
	char	   *strategy;
	char	   *dsp_learns;
	char	   *dap_learns;
	int64		reads;
} NestedReport;

/* A statement that is being explained.  It lives in the executor's memory. */
typedef struct Explained
{
	dlist_node	link;
	MemoryContextCallback unlink;
	EState	   *estate;
	ExplainState *es;			/* NULL until it is known */
	List	   *scans;			/* ScanReports */
	List	   *nested;			/* NestedReports */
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
	dlist_iter	iterator;

	dlist_foreach(iterator, &explained)
	{
		Explained  *statement = dlist_container(Explained, link, iterator.cur);

		if (statement->estate == estate)
			return statement;
	}
	return NULL;
}

static char *
relation_label(Relation rel)
{
	return quote_qualified_identifier(get_namespace_name(RelationGetNamespace(rel)), RelationGetRelationName(rel));
}

/* The proxy's text is in UTF-8. */
static char *
get_text(StringInfo message)
{
	int			length;
	const char *bytes = slrq_get_bytes(message, &length);

	return pg_any_to_server(pnstrdup(bytes, length), length, PG_UTF8);
}

static void
print_list(const char *name, StringInfo message, ExplainState *es)
{
	List	   *items = NIL;
	ListCell   *cell;

	for (uint32 count = pq_getmsgint(message, 4); count > 0; count--)
		items = lappend(items, get_text(message));
	if (es->format != EXPLAIN_FORMAT_TEXT)
	{
		ExplainPropertyList(name, items, es);
		return;
	}
	foreach(cell, items)
		ExplainPropertyText(name, lfirst(cell), es);
}

static void
print_facts(StringInfo message, ExplainState *es)
{
	for (uint32 count = pq_getmsgint(message, 4); count > 0; count--)
	{
		char	   *name = get_text(message);
		int			kind = pq_getmsgbyte(message);

		if (kind == 's')
			ExplainPropertyText(name, get_text(message), es);
		else if (kind == 'l')
			print_list(name, message, es);
		else if (kind == 'b')
			ExplainPropertyBool(name, pq_getmsgbyte(message) != 0, es);
		else if (kind == 'i')
			ExplainPropertyInteger(name, NULL, pq_getmsgint64(message), es);
		else if (kind == 't')
			ExplainPropertyFloat(name, "ms", pq_getmsgfloat8(message), 3, es);
		else
			ereport(ERROR, errcode(ERRCODE_PROTOCOL_VIOLATION), errmsg("the proxy sent a malformed report"));
	}
}

/* Reads the fields of an entry that come before its facts. */
static NestedReport
get_entry_header(StringInfo message)
{
	NestedReport header = {0};

	header.strategy = get_text(message);
	header.reads = pq_getmsgint64(message);
	header.dsp_learns = get_text(message);
	header.dap_learns = get_text(message);
	return header;
}

static void
open_search(const char *relation, ExplainState *es)
{
	ExplainOpenGroup("Encrypted Search", NULL, true, es);
	if (es->format != EXPLAIN_FORMAT_TEXT)
	{
		ExplainPropertyText("Relation", relation, es);
		return;
	}
	appendStringInfo(es->str, "Encrypted Search on %s\n", relation);
	es->indent++;
}

static void
close_search(ExplainState *es)
{
	if (es->format == EXPLAIN_FORMAT_TEXT)
		es->indent--;
	ExplainCloseGroup("Encrypted Search", NULL, true, es);
}

static void
print_scan(ScanReport *report, ExplainState *es)
{
	uint32		count = pq_getmsgint(report->entries, 4);

	if (count == 0)
	{
		open_search(report->relation, es);
		ExplainPropertyText("Strategy", "none", es);
		ExplainPropertyText("Reason", "no row was needed", es);
		close_search(es);
	}
	for (; count > 0; count--)
	{
		get_entry_header(report->entries);
		open_search(report->relation, es);
		print_facts(report->entries, es);
		close_search(es);
	}
}

static void
print_nested(NestedReport *report, ExplainState *es)
{
	open_search(report->relation, es);
	ExplainPropertyText("Strategy", report->strategy, es);
	ExplainPropertyText("Reason", "a function or a trigger read the table", es);
	ExplainPropertyInteger("Reads", NULL, report->reads, es);
	ExplainPropertyText("DSP Learns", report->dsp_learns, es);
	ExplainPropertyText("DAP Learns", report->dap_learns, es);
	close_search(es);
}

/* Lists the plan's nodes that use an encrypted table through the access method alone. */
static bool
find_other_uses(PlanState *node, void *uses)
{
	if (IsA(node, ModifyTableState))
	{
		ModifyTableState *write = (ModifyTableState *) node;
		bool		encrypted = false;

		for (int i = 0; i < write->mt_nrels; i++)
			encrypted = encrypted || slrq_holds_encrypted_rows(write->resultRelInfo[i].ri_RelationDesc);
		if (encrypted)
			*(List **) uses = lappend(*(List **) uses, node);
	}
	else if (IsA(node, SampleScanState) && slrq_is_encrypted(((ScanState *) node)->ss_currentRelation))
		*(List **) uses = lappend(*(List **) uses, node);
	return planstate_tree_walker(node, find_other_uses, uses);
}

static void
print_sample(ScanState *node, ExplainState *es)
{
	open_search(relation_label(node->ss_currentRelation), es);
	ExplainPropertyText("Strategy", "scan", es);
	ExplainPropertyText("Reason", "a sample is drawn from all rows", es);
	ExplainPropertyText("DSP Learns", "which table", es);
	ExplainPropertyText("DAP Learns", "nothing", es);
	close_search(es);
}

static void
print_writes(List *uses, ExplainState *es)
{
	static const char *const verbs[] = {
		[CMD_INSERT] = "INSERT", [CMD_UPDATE] = "UPDATE", [CMD_DELETE] = "DELETE", [CMD_MERGE] = "MERGE"
	};
	StringInfo	writes = makeStringInfo();
	ListCell   *cell;

	foreach(cell, uses)
	{
		ModifyTableState *write = lfirst(cell);

		if (IsA(write, ModifyTableState))
			appendStringInfo(writes, "%s%s on %s", writes->len > 0 ? ", " : "", verbs[write->operation],
							 relation_label(write->rootResultRelInfo->ri_RelationDesc));
	}
	if (writes->len == 0)
		return;
	ExplainPropertyText("Encrypted Write", writes->data, es);
	ExplainPropertyText("Write Shows",
						"the DSP which leaves change, or only the padded size if the table is oblivious; "
						"checks of unique and foreign keys are further reads", es);
}

static void
print_searches(Explained *statement, QueryDesc *query)
{
	ExplainState *es = statement->es;
	List	   *uses = NIL;
	ListCell   *cell;

	find_other_uses(query->planstate, &uses);
	if (statement->scans == NIL && statement->nested == NIL && uses == NIL)
		return;

	ExplainOpenGroup("Encrypted Searches", "Encrypted Searches", false, es);
	foreach(cell, statement->scans)
		print_scan(lfirst(cell), es);
	foreach(cell, uses)
	{
		if (IsA(lfirst(cell), SampleScanState))
			print_sample(lfirst(cell), es);
	}
	foreach(cell, statement->nested)
		print_nested(lfirst(cell), es);
	ExplainCloseGroup("Encrypted Searches", "Encrypted Searches", false, es);

	print_writes(uses, es);
	if (es->analyze)
		ExplainPropertyUInteger("Rows Returned", NULL, query->estate->es_processed, es);
}

/* Reports whether the statement names a scan's table more than once. */
static bool
table_recurs(SlrqScan *scan)
{
	int			scans = 0;
	ListCell   *cell;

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
	SlrqWindow	window = {.pending = true};
	bool		has_windows = scan->windows != NULL && scan->strategy != SLRQ_STRATEGY_SCAN;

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
	SlrqScan   *scan = (SlrqScan *) node;
	Explained  *statement = find_explained(node->ss.ps.state);
	ScanReport *report;
	MemoryContext previous;

	if (statement == NULL || scan->read == NULL)
		return;
	statement->es = es;

	previous = MemoryContextSwitchTo(statement->estate->es_query_cxt);
	report = palloc(sizeof(ScanReport));
	report->relation = relation_label(node->ss.ss_currentRelation);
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
add_nested(Explained *statement, const NestedReport *entry)
{
	MemoryContext previous;
	NestedReport *report;
	ListCell   *cell;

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
	report = palloc(sizeof(NestedReport));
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
	Explained  *outermost = NULL;
	StringInfo	entries;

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
		NestedReport entry = get_entry_header(entries);

		entry.relation = relation_label(scan->node.ss.ss_currentRelation);
		add_nested(outermost, &entry);
		/* Printing the facts to an output that is thrown away steps over them. */
		print_facts(entries, NewExplainState());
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
	bool		is_explained = query->instrument_options != 0 || (eflags & EXEC_FLAG_EXPLAIN_ONLY) != 0;
	Explained  *statement;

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
	Explained  *statement = find_explained(query->estate);

	if (statement != NULL && is_open(statement->es))
		print_searches(statement, query);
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
	instr_time	began;
	instr_time	took;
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
