/*-------------------------------------------------------------------------
 *
 * explain.h
 *	  What explain.c collects, and explain_output.c prints.
 *
 *-------------------------------------------------------------------------
 */
#ifndef SLRQ_EXPLAIN_H
#define SLRQ_EXPLAIN_H

#include "executor/execdesc.h"

#include "planner.h"

/* The searches of one of the statement's own scans. */
typedef struct SlrqScanReport
{
	char *relation;
	StringInfo entries; /* as the proxy's search.Report wrote them */
} SlrqScanReport;

/*
 * The searches that functions and triggers made of one table by one strategy.
 * Their bounds and figures are left out, as they may be another role's.
 */
typedef struct SlrqNestedReport
{
	char *relation;
	char *strategy;
	char *dsp_learns;
	char *dap_learns;
	int64 reads;
} SlrqNestedReport;

extern char *slrq_relation_label(Relation rel);
extern SlrqNestedReport slrq_skip_entry(StringInfo message);
extern void slrq_print_searches(ExplainState *es, QueryDesc *query, List *scans, List *nested);

#endif /* SLRQ_EXPLAIN_H */
