/*-------------------------------------------------------------------------
 *
 * index_build.c
 *	  CREATE INDEX and REINDEX on an encrypted table.
 *
 * The engine's own index stays empty.  This file gives the proxy the keys that
 * only the engine can compute, and checks a new constraint against the rows.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/genam.h"
#include "catalog/index.h"
#include "libpq/pqformat.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "utils/datum.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "core.h"

/* The table whose exclusion constraint has just been built, and is about to be checked. */
static Oid unchecked_exclusion_table;

/* Evaluates an index for every row, which raises the errors that a real build would. */
static void
compute_keys(Relation rel, SlrqTable *table, SlrqIndex *index, Snapshot snapshot)
{
	SlrqRead *read = slrq_prepare_read(rel, snapshot, slrq_all_columns(rel), index->has_engine_key ? SLRQ_READ_IDENTITY : 0);
	TupleTableSlot *slot = table_slot_create(rel, NULL);
	SlrqShape *shape = table->shape;
	MemoryContext row_context = AllocSetContextCreate(CurrentMemoryContext, "index build", ALLOCSET_DEFAULT_SIZES);
	MemoryContext old = MemoryContextSwitchTo(row_context);

	slrq_start_read(read, NULL);
	while (slrq_read_next(read, ForwardScanDirection, slot))
	{
		Datum values[INDEX_MAX_KEYS];
		bool isnull[INDEX_MAX_KEYS];

		CHECK_FOR_INTERRUPTS();
		if (index->has_engine_key)
			slrq_supply_keys(table, slot, index->oid);
		else
			slrq_form_key(shape, index, slot, values, isnull);
		MemoryContextReset(row_context);
	}
	MemoryContextSwitchTo(old);
	MemoryContextDelete(row_context);
	ExecDropSingleTupleTableSlot(slot);
	slrq_free_read(read);
}

/* Raises an error if a row that the proxy suspects really has the key of another. */
static void
check_suspect(Relation rel, Relation index, TupleTableSlot *slot)
{
	SlrqShape *shape = slrq_open_table(rel)->shape;
	SlrqIndex *described = slrq_find_index(shape, RelationGetRelid(index));
	Datum values[INDEX_MAX_KEYS];
	bool isnull[INDEX_MAX_KEYS];
	char *key;

	if (!slrq_form_key(shape, described, slot, values, isnull))
		return;

	/* The check forms the keys of other rows in the same memory. */
	for (int i = 0; i < described->nparts; i++)
	{
		Oid type = described->parts[i].type;

		if (!isnull[i])
			values[i] = datumCopy(values[i], get_typbyval(type), get_typlen(type));
	}
	if (slrq_check_unique(rel, index, values, isnull, &slot->tts_tid, UNIQUE_CHECK_PARTIAL))
		return;
	key = BuildIndexValueDescription(index, values, isnull);
	ereport(ERROR,
			errcode(ERRCODE_UNIQUE_VIOLATION),
			errmsg("could not create unique index \"%s\"", RelationGetRelationName(index)),
			key ? errdetail("Key %s is duplicated.", key) : errdetail("Duplicate keys exist."),
			errtableconstraint(rel, RelationGetRelationName(index)));
}

/* Has the proxy index all rows by a new constraint's keys, and checks a unique one. */
static void
build_constraint(Relation rel, Relation index, Snapshot snapshot)
{
	SlrqRead *read = slrq_prepare_read(rel, snapshot, slrq_all_columns(rel), SLRQ_READ_IDENTITY);
	TupleTableSlot *slot = table_slot_create(rel, NULL);
	StringInfoData fields;

	initStringInfo(&fields);
	pq_sendint32(&fields, RelationGetRelid(index));
	slrq_start_read_of_kind(read, SLRQ_READ_DUPLICATES, &fields);
	while (slrq_read_next(read, ForwardScanDirection, slot))
	{
		CHECK_FOR_INTERRUPTS();
		if (!index->rd_index->indisexclusion)
			check_suspect(rel, index, slot);
	}
	ExecDropSingleTupleTableSlot(slot);
	slrq_free_read(read);
}

/*
 * The real access method's builder is given no row.  The proxy builds the
 * index's tree when the transaction commits.
 */
static double
build_index(Relation rel, Relation index, IndexInfo *info, bool allow_sync, bool any_visible, bool progress,
			BlockNumber first_block, BlockNumber blocks, IndexBuildCallback callback, void *state, TableScanDesc scan)
{
	SlrqTable *table;
	SlrqIndex *described;
	Snapshot snapshot;

	/* BRIN summarizes a range of blocks through this callback too. */
	if (blocks != InvalidBlockNumber || slrq_storage_is_off() || slrq_in_commit_actions())
		return 0;

	/* VACUUM FULL rebuilds the index of a failed concurrent build unchecked, and leaves it unused. */
	if (!index->rd_index->indisready && index->rd_index->indisunique && !info->ii_Unique)
		return 0;

	/* The proxy can add rows that come during the build, but not check them or evaluate expressions. */
	if (info->ii_Concurrent && (info->ii_Unique || info->ii_ExclusionOps || info->ii_Expressions != NIL || info->ii_Predicate != NIL))
		LockRelation(rel, ShareLock);
	slrq_note_built_index(rel, index);
	table = slrq_open_table(rel);
	described = slrq_find_index(table->shape, RelationGetRelid(index));
	if (described == NULL)
		elog(ERROR, "index \"%s\" is not an index of its table", RelationGetRelationName(index));

	/* The build must also see the rows of the current command. */
	snapshot = RegisterSnapshot(GetLatestSnapshot());
	PushCopiedSnapshot(snapshot);
	GetActiveSnapshot()->curcid = InvalidCommandId;
	UnregisterSnapshot(snapshot);
	snapshot = RegisterSnapshot(GetActiveSnapshot());
	PopActiveSnapshot();

	if (described->has_engine_key || info->ii_Expressions != NIL || info->ii_Predicate != NIL)
		compute_keys(rel, table, described, snapshot);
	if (info->ii_Unique || info->ii_ExclusionOps)
		build_constraint(rel, index, snapshot);
	UnregisterSnapshot(snapshot);
	if (info->ii_ExclusionOps)
		unchecked_exclusion_table = RelationGetRelid(rel);
	return Max(rel->rd_rel->reltuples, 0);
}

bool
slrq_is_checking_exclusion(Relation rel)
{
	bool checking = unchecked_exclusion_table == RelationGetRelid(rel);

	unchecked_exclusion_table = InvalidOid;
	return checking;
}

/* The index lacks no row: either the build has kept writers out, or the proxy has added their rows. */
static void
validate_index_concurrently(Relation rel, Relation index, IndexInfo *info, Snapshot snapshot, ValidateIndexState *state)
{
}

void
slrq_set_index_build_callbacks(TableAmRoutine *routine)
{
	routine->index_build_range_scan = build_index;
	routine->index_validate_scan = validate_index_concurrently;
}
