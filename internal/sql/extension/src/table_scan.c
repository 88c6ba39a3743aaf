/*-------------------------------------------------------------------------
 *
 * table_scan.c
 *	  The access method's own scans, which have no conditions.
 *
 * COPY TO, ALTER TABLE, TABLESAMPLE and scans by TID use them.  A planned
 * query reads through the custom scan in scan.c.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/relscan.h"
#include "access/tsmapi.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "utils/snapmgr.h"

#include "core.h"
#include "planner.h"

/* TABLESAMPLE takes so many consecutive rows to be a block. */
#define SAMPLE_BLOCK_ROWS 64

typedef struct SlrqTableScan
{
	TableScanDescData base;
	SlrqRead *read; /* NULL for a scan that reads no rows in order */
	bool started;

	/* for TABLESAMPLE */
	uint64 rows;
	uint64 rows_read;
	BlockNumber block;
} SlrqTableScan;

static TableScanDesc
begin_scan(Relation rel, Snapshot snapshot, int nkeys, ScanKey keys, ParallelTableScanDesc parallel, uint32 flags)
{
	SlrqTableScan *scan = palloc0(sizeof(SlrqTableScan));

	if (parallel != NULL || nkeys > 0)
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("parallel scans and scans with keys are not supported on encrypted tables"));
	scan->base.rs_rd = rel;
	scan->base.rs_snapshot = snapshot;
	scan->base.rs_flags = flags;
	if (flags & SO_TYPE_ANALYZE)
		slrq_analyze(rel);
	else if (!(flags & SO_TYPE_TIDSCAN))
	{
		/* The check of a new exclusion constraint tells rows apart by their TIDs. */
		bool needs_identity = (flags & SO_TYPE_SAMPLESCAN) || slrq_is_checking_exclusion(rel);

		/* ALTER TABLE does not say that it is rewriting, but it cannot without this lock. */
		bool may_rewrite = CheckRelationLockedByMe(rel, AccessExclusiveLock, false);

		scan->read = slrq_prepare_read(rel, snapshot, NULL, (needs_identity ? SLRQ_READ_IDENTITY : 0) | (may_rewrite ? SLRQ_READ_FOR_REWRITE : 0));
	}
	return &scan->base;
}

static void
end_scan(TableScanDesc base)
{
	SlrqTableScan *scan = (SlrqTableScan *) base;

	if (scan->read)
		slrq_free_read(scan->read);
	if (base->rs_flags & SO_TEMP_SNAPSHOT)
		UnregisterSnapshot(base->rs_snapshot);
	pfree(scan);
}

static void
restart_scan(TableScanDesc base, ScanKey keys, bool set_params, bool allow_strategy, bool allow_sync, bool allow_pagemode)
{
	SlrqTableScan *scan = (SlrqTableScan *) base;

	if (scan->started)
		slrq_rewind_read(scan->read);
	scan->rows_read = 0;
	scan->block = InvalidBlockNumber;
}

/* The caller's slot says which columns and types the rows are to have. */
static void
start_once(SlrqTableScan *scan, TupleDesc desc)
{
	if (scan->started)
		return;
	slrq_set_read_row_type(scan->read, desc);
	slrq_start_read(scan->read, slrq_strategy_search());
	scan->started = true;
	scan->block = InvalidBlockNumber;
}

static bool
next_row(TableScanDesc base, ScanDirection direction, TupleTableSlot *slot)
{
	SlrqTableScan *scan = (SlrqTableScan *) base;

	start_once(scan, slot->tts_tupleDescriptor);
	return slrq_read_next(scan->read, direction, slot);
}

static uint64
count_rows(TableScanDesc base)
{
	SlrqRead *read = slrq_prepare_read(base->rs_rd, base->rs_snapshot, NULL, 0);
	uint64 rows;

	slrq_start_read(read, slrq_strategy_search());
	rows = slrq_count_rows(read);
	slrq_free_read(read);
	return rows;
}

static bool
next_sample_block(TableScanDesc base, SampleScanState *state)
{
	SlrqTableScan *scan = (SlrqTableScan *) base;
	BlockNumber blocks;

	if (!scan->started)
		scan->rows = count_rows(base);
	start_once(scan, RelationGetDescr(base->rs_rd));
	blocks = (scan->rows + SAMPLE_BLOCK_ROWS - 1) / SAMPLE_BLOCK_ROWS;
	if (blocks == 0)
		return false;
	if (state->tsmroutine->NextSampleBlock)
		scan->block = state->tsmroutine->NextSampleBlock(state, blocks);
	else
		scan->block++; /* InvalidBlockNumber wraps around to 0 */
	return scan->block < blocks;
}

static bool
next_sample_row(TableScanDesc base, SampleScanState *state, TupleTableSlot *slot)
{
	SlrqTableScan *scan = (SlrqTableScan *) base;
	uint64 first = (uint64) scan->block * SAMPLE_BLOCK_ROWS;
	OffsetNumber offset = state->tsmroutine->NextSampleTuple(state, scan->block, Min(scan->rows - first, SAMPLE_BLOCK_ROWS));

	if (!OffsetNumberIsValid(offset))
		return false;
	if (first + offset <= scan->rows_read)
	{
		slrq_rewind_read(scan->read);
		scan->rows_read = 0;
	}
	for (; scan->rows_read < first + offset; scan->rows_read++)
	{
		if (!slrq_read_next(scan->read, ForwardScanDirection, slot))
			return false;
	}
	return true;
}

/* ANALYZE sees one block.  It gets a count but no rows, so that no value reaches pg_statistic. */
static bool
next_analyze_block(TableScanDesc base, ANALYZE_BLOCK_PARAMETERS)
{
	return SKIP_TO_ANALYZE_BLOCK();
}

static bool
next_analyze_row(TableScanDesc base, TransactionId oldest_xmin, double *live, double *dead, TupleTableSlot *slot)
{
	*live += slrq_count_for_analyze(base->rs_rd);
	return false;
}

static bool
tid_is_valid(TableScanDesc base, ItemPointer tid)
{
	return slrq_tid_is_possible(tid);
}

void
slrq_set_scan_callbacks(TableAmRoutine *routine)
{
	routine->scan_begin = begin_scan;
	routine->scan_end = end_scan;
	routine->scan_rescan = restart_scan;
	routine->scan_getnextslot = next_row;
	routine->scan_sample_next_block = next_sample_block;
	routine->scan_sample_next_tuple = next_sample_row;
	routine->scan_analyze_next_block = next_analyze_block;
	routine->scan_analyze_next_tuple = next_analyze_row;
	routine->parallelscan_estimate = table_block_parallelscan_estimate;
	routine->parallelscan_initialize = table_block_parallelscan_initialize;
	routine->parallelscan_reinitialize = table_block_parallelscan_reinitialize;
	routine->tuple_tid_valid = tid_is_valid;
	routine->tuple_get_latest_tid = slrq_get_latest_tid;
	routine->tuple_fetch_row_version = slrq_fetch_row;
	routine->tuple_satisfies_snapshot = slrq_row_satisfies_snapshot;
}
