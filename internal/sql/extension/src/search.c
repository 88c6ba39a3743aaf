/*-------------------------------------------------------------------------
 *
 * search.c
 *	  The searches that a scan sends to the proxy.
 *
 * The proxy's package search documents the fields.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "libpq/pqformat.h"
#include "pgtime.h"

#include "planner.h"

static void
put_header(StringInfo search, SlrqStrategy strategy, int64 limit, bool repeats)
{
	pq_sendbyte(search, strategy);
	pq_sendint64(search, limit);
	pq_sendbyte(search, repeats);
	slrq_put_string(search, pg_get_timezone_name(session_timezone));
}

/*
 * Evaluates a scan's bounds, and writes all of its search but the window.
 *
 * Under the strategy scan, the bounds that come from rows are left out.  The
 * search is then the same for each rescan, and the table is downloaded once.
 */
void
slrq_encode_conditions(StringInfo search, SlrqScan *scan, bool explain)
{
	CustomScan *plan = (CustomScan *) scan->node.ss.ps.plan;
	Pointer template = DatumGetPointer(list_nth_node(Const, plan->custom_private, SLRQ_SCAN_TEMPLATE)->constvalue);
	bool downloads = scan->strategy == SLRQ_STRATEGY_SCAN;
	SlrqEvaluation evaluation = explain ? SLRQ_EVALUATE_EXPLAIN : SLRQ_EVALUATE_ALL;

	resetStringInfo(search);
	put_header(search, scan->strategy, scan->options.limit, scan->options.repeats && !downloads);
	slrq_put_bytes(search, VARDATA(template), VARSIZE(template) - VARHDRSZ);
	slrq_put_bounds(search, scan->bounds, downloads ? SLRQ_EVALUATE_FIXED : evaluation);
	if (scan->options.join_param >= 0 && !downloads)
		slrq_put_join_keys(search, scan->node.ss.ps.state, &scan->options, explain);
	else
		pq_sendbyte(search, false);
}

/*
 * Returns the scan's conditions followed by a window, which may be NULL.  The
 * result is valid until the scan next uses its scratch buffer.
 */
StringInfo
slrq_finish_search(SlrqScan *scan, const SlrqWindow *window)
{
	StringInfo search = &scan->scratch;

	resetStringInfo(search);
	appendBinaryStringInfo(search, scan->conditions.data, scan->conditions.len);
	pq_sendbyte(search, window != NULL);
	if (window == NULL)
		return search;

	pq_sendint16(search, scan->options.ordering.place);
	pq_sendbyte(search, scan->options.ordering.descending);
	pq_sendbyte(search, window->nulls);
	pq_sendbyte(search, window->pending);
	pq_sendint64(search, scan->options.ordering.limit);
	pq_sendint64(search, window->rows);
	if (window->after != NULL)
		appendBinaryStringInfo(search, window->after->data, window->after->len);
	else
		pq_sendbyte(search, 0); /* the encoding of NULL */
	return search;
}

StringInfo
slrq_strategy_search(void)
{
	SlrqOrdering unordered = {0};
	StringInfo template = slrq_make_template(InvalidOid, NULL, NULL, &unordered);
	StringInfo search = makeStringInfo();

	put_header(search, slrq_strategy, 0, false);
	slrq_put_bytes(search, template->data, template->len);
	pq_sendbyte(search, false); /* no join keys */
	pq_sendbyte(search, false); /* no window */
	return search;
}
