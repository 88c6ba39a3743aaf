/*-------------------------------------------------------------------------
 *
 * explain_output.c
 *	  Printing a statement's searches in each of EXPLAIN's formats.
 *
 * The proxy's function search.Report documents the fields of a report.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "libpq/pqformat.h"
#include "mb/pg_wchar.h"
#include "nodes/nodeFuncs.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "explain.h"

char *
slrq_relation_label(Relation rel)
{
	return quote_qualified_identifier(get_namespace_name(RelationGetNamespace(rel)), RelationGetRelationName(rel));
}

/* The proxy's text is in UTF-8. */
static char *
get_text(StringInfo message)
{
	int length;
	const char *bytes = slrq_get_bytes(message, &length);

	return pg_any_to_server(pnstrdup(bytes, length), length, PG_UTF8);
}

static void
print_list(const char *name, StringInfo message, ExplainState *es)
{
	List *items = NIL;
	ListCell *cell;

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
		char *name = get_text(message);
		int kind = pq_getmsgbyte(message);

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
static SlrqNestedReport
get_entry_header(StringInfo message)
{
	SlrqNestedReport header = {0};

	header.strategy = get_text(message);
	header.reads = pq_getmsgint64(message);
	header.dsp_learns = get_text(message);
	header.dap_learns = get_text(message);
	return header;
}

/* Reads an entry, and returns all but its facts. */
SlrqNestedReport
slrq_skip_entry(StringInfo message)
{
	SlrqNestedReport header = get_entry_header(message);

	/* Printing the facts to an output that is thrown away steps over them. */
	print_facts(message, NewExplainState());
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
print_scan(SlrqScanReport *report, ExplainState *es)
{
	uint32 count = pq_getmsgint(report->entries, 4);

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
print_nested(SlrqNestedReport *report, ExplainState *es)
{
	open_search(report->relation, es);
	ExplainPropertyText("Strategy", report->strategy, es);
	ExplainPropertyText("Reason", "a function or a trigger read the table", es);
	ExplainPropertyInteger("Reads", NULL, report->reads, es);
	ExplainPropertyText("DSP Learns", report->dsp_learns, es);
	ExplainPropertyText("DAP Learns", report->dap_learns, es);
	close_search(es);
}

/* Says why a node other than an encrypted scan may download its table, or returns NULL. */
static const char *
download_reason(PlanState *node)
{
	if (IsA(node, SampleScanState))
		return "a sample is drawn from all rows";
	if (IsA(node, TidScanState) && !((TidScanState *) node)->tss_isCurrentOf)
		return "all rows are searched for a ctid, unless the transaction has read that row";
	return NULL;
}

/* Lists the plan's nodes that use an encrypted table through the access method alone. */
static bool
find_other_uses(PlanState *node, void *uses)
{
	if (IsA(node, ModifyTableState))
	{
		ModifyTableState *write = (ModifyTableState *) node;
		bool encrypted = false;

		for (int i = 0; i < write->mt_nrels; i++)
			encrypted = encrypted || slrq_holds_encrypted_rows(write->resultRelInfo[i].ri_RelationDesc);
		if (encrypted)
			*(List **) uses = lappend(*(List **) uses, node);
	}
	else if (download_reason(node) != NULL && slrq_is_encrypted(((ScanState *) node)->ss_currentRelation))
		*(List **) uses = lappend(*(List **) uses, node);
	return planstate_tree_walker(node, find_other_uses, uses);
}

static void
print_download(ScanState *node, ExplainState *es)
{
	open_search(slrq_relation_label(node->ss_currentRelation), es);
	ExplainPropertyText("Strategy", "scan", es);
	ExplainPropertyText("Reason", download_reason(&node->ps), es);
	ExplainPropertyText("DSP Learns", "which table", es);
	ExplainPropertyText("DAP Learns", "nothing", es);
	close_search(es);
}

static void
print_writes(List *uses, ExplainState *es)
{
	static const char *const verbs[] = {
		[CMD_INSERT] = "INSERT", [CMD_UPDATE] = "UPDATE", [CMD_DELETE] = "DELETE", [CMD_MERGE] = "MERGE"};
	StringInfo writes = makeStringInfo();
	ListCell *cell;

	foreach(cell, uses)
	{
		ModifyTableState *write = lfirst(cell);

		if (IsA(write, ModifyTableState))
			appendStringInfo(writes, "%s%s on %s", writes->len > 0 ? ", " : "", verbs[write->operation],
							 slrq_relation_label(write->rootResultRelInfo->ri_RelationDesc));
	}
	if (writes->len == 0)
		return;
	ExplainPropertyText("Encrypted Write", writes->data, es);
	ExplainPropertyText("Write Shows",
						"the DSP which leaves change, or only the padded size if the table is oblivious; "
						"checks of unique and foreign keys are further reads",
						es);
}

/* scans is a list of SlrqScanReports, and nested a list of SlrqNestedReports. */
void
slrq_print_searches(ExplainState *es, QueryDesc *query, List *scans, List *nested)
{
	List *uses = NIL;
	ListCell *cell;

	find_other_uses(query->planstate, &uses);
	if (scans == NIL && nested == NIL && uses == NIL)
		return;

	ExplainOpenGroup("Encrypted Searches", "Encrypted Searches", false, es);
	foreach(cell, scans)
		print_scan(lfirst(cell), es);
	foreach(cell, uses)
	{
		if (download_reason(lfirst(cell)) != NULL)
			print_download(lfirst(cell), es);
	}
	foreach(cell, nested)
		print_nested(lfirst(cell), es);
	ExplainCloseGroup("Encrypted Searches", "Encrypted Searches", false, es);

	print_writes(uses, es);
	if (es->analyze)
		ExplainPropertyUInteger("Rows Returned", NULL, query->estate->es_processed, es);
}
