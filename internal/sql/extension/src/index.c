/*-------------------------------------------------------------------------
 *
 * index.c
 *	  Keeps the engine's own indexes of an encrypted table empty.
 *
 * Foreign keys and ON CONFLICT demand an index whose catalog entry names an
 * ordinary access method, so an encrypted table's indexes have such entries.
 * But no key may reach their files.  PostgreSQL calls the table's method
 * before it adds to an index and before it searches one, and we use those
 * calls to replace the callbacks in the index's relcache entry.  The planner
 * never reads these indexes, so only constraints search them.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/relscan.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "utils/memutils.h"

#include "core.h"

/* A search of an index for the rows that conflict with a key. */
typedef struct ConflictScan
{
	MemoryContext context;
	SlrqRead *read;
	TupleTableSlot *slot;
} ConflictScan;

typedef struct IndexFetch
{
	IndexFetchTableData base;
	ConflictScan *conflicts; /* whose row is fetched, if any */
} IndexFetch;

static bool
insert_key(Relation index, Datum *values, bool *isnull, ItemPointer tid, Relation rel,
		   IndexUniqueCheck check, bool unchanged, IndexInfo *info)
{
	SlrqIndex *described;

	/* A key WITHOUT OVERLAPS is unique, and is enforced as an exclusion constraint. */
	if (check == UNIQUE_CHECK_NO || index->rd_index->indisexclusion)
		return check != UNIQUE_CHECK_NO;
	described = slrq_find_index(slrq_open_table(rel)->shape, RelationGetRelid(index));
	if (check == UNIQUE_CHECK_YES && described && described->checked_by_proxy)
		return true;
	return slrq_check_unique(rel, index, values, isnull, tid, check);
}

static IndexScanDesc
begin_search(Relation index, int nkeys, int norderbys)
{
	return RelationGetIndexScan(index, nkeys, norderbys);
}

/* The real access method may have begun the scan, so the scan's own state is not ours to use. */
static ConflictScan *
conflict_scan_of(IndexScanDesc scan)
{
	return scan->xs_heapfetch ? ((IndexFetch *) scan->xs_heapfetch)->conflicts : NULL;
}

static void
end_conflict_scan(IndexFetch *fetch)
{
	if (fetch->conflicts == NULL)
		return;
	ExecDropSingleTupleTableSlot(fetch->conflicts->slot);
	MemoryContextDelete(fetch->conflicts->context);
	fetch->conflicts = NULL;
}

static void
report_unexpected_search(Relation index)
{
	ereport(ERROR,
			errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg("index \"%s\" of an encrypted table cannot be searched directly", RelationGetRelationName(index)));
}

static void
restart_search(IndexScanDesc scan, ScanKey keys, int nkeys, ScanKey orderbys, int norderbys)
{
	IndexFetch *fetch = (IndexFetch *) scan->xs_heapfetch;
	Datum values[INDEX_MAX_KEYS];
	bool isnull[INDEX_MAX_KEYS];
	MemoryContext context;
	MemoryContext old;
	ConflictScan *conflicts;

	if (fetch == NULL || keys == NULL || scan->xs_snapshot->snapshot_type != SNAPSHOT_DIRTY ||
		nkeys != IndexRelationGetNumberOfKeyAttributes(scan->indexRelation))
	{
		report_unexpected_search(scan->indexRelation);
		return;
	}
	end_conflict_scan(fetch);
	memmove(scan->keyData, keys, nkeys * sizeof(ScanKeyData));
	for (int i = 0; i < nkeys; i++)
	{
		values[i] = keys[i].sk_argument;
		isnull[i] = (keys[i].sk_flags & SK_ISNULL) != 0;
	}

	context = AllocSetContextCreate(CurrentMemoryContext, "conflict scan", ALLOCSET_DEFAULT_SIZES);
	old = MemoryContextSwitchTo(context);
	conflicts = palloc0(sizeof(ConflictScan));
	conflicts->context = context;
	conflicts->read = slrq_read_conflicts(scan->heapRelation, RelationGetRelid(scan->indexRelation), values, isnull, NULL);
	conflicts->slot = table_slot_create(scan->heapRelation, NULL);
	MemoryContextSwitchTo(old);
	fetch->conflicts = conflicts;
}

static bool
matches_scan_keys(IndexScanDesc scan, TupleTableSlot *slot)
{
	SlrqShape *shape = slrq_open_table(scan->heapRelation)->shape;
	Datum values[INDEX_MAX_KEYS];
	bool isnull[INDEX_MAX_KEYS];
	MemoryContext old;
	bool matches = true;

	if (!slrq_form_key(shape, slrq_find_index(shape, RelationGetRelid(scan->indexRelation)), slot, values, isnull))
		return false;
	old = MemoryContextSwitchTo(GetPerTupleMemoryContext(shape->estate));
	for (int i = 0; i < scan->numberOfKeys && matches; i++)
	{
		ScanKey key = &scan->keyData[i];

		if (isnull[i] || (key->sk_flags & SK_ISNULL))
			matches = isnull[i] && (key->sk_flags & SK_SEARCHNULL);
		else
			matches = DatumGetBool(FunctionCall2Coll(&key->sk_func, key->sk_collation, values[i], key->sk_argument));
	}
	MemoryContextSwitchTo(old);
	return matches;
}

static bool
next_match(IndexScanDesc scan, ScanDirection direction)
{
	ConflictScan *conflicts = conflict_scan_of(scan);

	while (conflicts && slrq_read_next(conflicts->read, ForwardScanDirection, conflicts->slot))
	{
		CHECK_FOR_INTERRUPTS();
		if (!matches_scan_keys(scan, conflicts->slot))
			continue;
		scan->xs_heaptid = conflicts->slot->tts_tid;
		scan->xs_recheck = false;
		return true;
	}
	return false;
}

static int64
refuse_bitmap(IndexScanDesc scan, TIDBitmap *bitmap)
{
	report_unexpected_search(scan->indexRelation);
	return 0;
}

static void
end_search(IndexScanDesc scan)
{
}

/* Each relcache entry has its own copy of the callbacks, which lasts until an invalidation. */
void
slrq_take_over_indexes(Relation rel, SlrqTable *table)
{
	while (!table->indexes_are_taken_over)
	{
		List *oids;
		ListCell *cell;

		table->indexes_are_taken_over = true;
		PG_TRY();
		{
			oids = RelationGetIndexList(rel);
			foreach(cell, oids)
			{
				Relation index = index_open(lfirst_oid(cell), AccessShareLock);
				IndexAmRoutine *routine = index->rd_indam;

				routine->aminsert = insert_key;
				routine->ambeginscan = begin_search;
				routine->amrescan = restart_search;
				routine->amgettuple = next_match;
				routine->amgetbitmap = refuse_bitmap;
				routine->amendscan = end_search;
				index_close(index, AccessShareLock);
			}
			list_free(oids);
		}
		PG_CATCH();
		{
			table->indexes_are_taken_over = false;
			PG_RE_THROW();
		}
		PG_END_TRY();
	}
}

static IndexFetchTableData *
begin_fetch(Relation rel)
{
	IndexFetch *fetch = palloc0(sizeof(IndexFetch));

	if (!slrq_storage_is_off())
		slrq_take_over_indexes(rel, slrq_open_table(rel));
	fetch->base.rel = rel;
	return &fetch->base;
}

static void
reset_fetch(IndexFetchTableData *base)
{
}

static void
end_fetch(IndexFetchTableData *base)
{
	end_conflict_scan((IndexFetch *) base);
	pfree(base);
}

static bool
fetch_found_row(IndexFetchTableData *base, ItemPointer tid, Snapshot snapshot, TupleTableSlot *slot, bool *call_again, bool *all_dead)
{
	ConflictScan *conflicts = ((IndexFetch *) base)->conflicts;
	const SlrqIdentity *identity;

	*call_again = false;
	if (all_dead)
		*all_dead = false;
	if (conflicts == NULL)
		return slrq_fetch_row(base->rel, tid, snapshot, slot);

	/* A dirty snapshot is how the caller learns whom to wait for. */
	identity = slrq_read_identity(conflicts->read);
	ExecCopySlot(slot, conflicts->slot);
	slrq_set_identity(slot, base->rel, identity);
	snapshot->xmin = identity->wait_for;
	snapshot->xmax = InvalidTransactionId;
	snapshot->speculativeToken = 0;
	return true;
}

/* No index has an entry to delete, so only a real access method could ask. */
static TransactionId
delete_index_entries(Relation rel, TM_IndexDeleteOp *operation)
{
	elog(ERROR, "an index of encrypted table \"%s\" is not empty", RelationGetRelationName(rel));
	return InvalidTransactionId;
}

void
slrq_set_index_callbacks(TableAmRoutine *routine)
{
	routine->index_fetch_begin = begin_fetch;
	routine->index_fetch_reset = reset_fetch;
	routine->index_fetch_end = end_fetch;
	routine->index_fetch_tuple = fetch_found_row;
	routine->index_delete_tuples = delete_index_entries;
}
