/*-------------------------------------------------------------------------
 *
 * unique.c
 *	  Enforces unique indexes.
 *
 * If the proxy knows how an index compares its keys, it checks all rows of a
 * statement together, before the statement's AFTER triggers.  Otherwise the
 * proxy only finds the candidates for each row, and the engine compares them.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/nbtree.h"
#include "access/table.h"
#include "libpq/pqformat.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "storage/predicate.h"
#include "storage/procarray.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "core.h"

/* The proxy hears of a transaction's end just after the engine has ended it. */
#define CATCH_UP_DELAY_US 50

/* This is the proxy's mvcc.NoTID. */
#define NO_TID ((UINT64CONST(1) << 41) - 1)

void
slrq_wait_for(TransactionId xid, Relation rel, ItemPointer tid, int operation)
{
	if (TransactionIdIsInProgress(xid))
		XactLockTableWait(xid, rel, tid, operation);
	else
		pg_usleep(CATCH_UP_DELAY_US);
	CHECK_FOR_INTERRUPTS();
}

static void
report_duplicate(Relation rel, Relation index, Datum *values, bool *isnull)
{
	char *key;

	/* A serializable transaction that has looked for the key first must be told to retry. */
	CheckForSerializableConflictIn(rel, NULL, InvalidBlockNumber);
	key = BuildIndexValueDescription(index, values, isnull);
	ereport(ERROR,
			errcode(ERRCODE_UNIQUE_VIOLATION),
			errmsg("duplicate key value violates unique constraint \"%s\"", RelationGetRelationName(index)),
			key ? errdetail("Key %s already exists.", key) : 0,
			errtableconstraint(rel, RelationGetRelationName(index)));
}

static void
report_duplicate_row(Relation rel, Oid index_oid, ItemPointer tid)
{
	SlrqShape *shape = slrq_open_table(rel)->shape;
	SlrqIndex *index = slrq_find_index(shape, index_oid);
	TupleTableSlot *slot = table_slot_create(rel, NULL);
	Datum values[INDEX_MAX_KEYS];
	bool isnull[INDEX_MAX_KEYS];

	if (index == NULL || !slrq_fetch_row(rel, tid, SnapshotAny, slot) || !slrq_form_key(shape, index, slot, values, isnull))
		elog(ERROR, "the proxy has reported a duplicate that table \"%s\" does not have", RelationGetRelationName(rel));
	report_duplicate(rel, index_open(index_oid, AccessShareLock), values, isnull);
}

static void
check_table_keys(SlrqTable *table, CommandId cid)
{
	while (table->has_unchecked && table->last_unchecked >= cid)
	{
		StringInfo reply;
		Oid index;
		ItemPointerData tid;
		TransactionId wait_for;
		Relation rel;

		pq_sendint32(slrq_begin_table_request(SLRQ_REQUEST_CHECK_KEYS, table), cid);
		reply = slrq_call();
		index = pq_getmsgint(reply, 4);
		slrq_get_tid(reply, &tid);
		wait_for = pq_getmsgint(reply, 4);
		table->has_unchecked = pq_getmsgbyte(reply) != 0;
		table->last_unchecked = pq_getmsgint(reply, 4);
		pfree(reply->data);
		pfree(reply);
		if (!OidIsValid(index))
			return;

		rel = table_open(table->relid, NoLock);
		if (!TransactionIdIsValid(wait_for))
			report_duplicate_row(rel, index, &tid);
		slrq_wait_for(wait_for, rel, &tid, XLTW_InsertIndex);
		table_close(rel, NoLock);
	}
}

void
slrq_check_keys(CommandId cid)
{
	ListCell *cell;

	foreach(cell, slrq_open_tables())
		check_table_keys(lfirst(cell), cid);
}

SlrqRead *
slrq_read_conflicts(Relation rel, Oid index_oid, const Datum *values, const bool *isnull, ItemPointer waiting)
{
	SlrqIndex *index = slrq_find_index(slrq_open_table(rel)->shape, index_oid);
	SlrqRead *read = slrq_prepare_read(rel, SnapshotSelf, slrq_all_columns(rel), SLRQ_READ_IDENTITY | SLRQ_READ_FOR_WRITE);
	StringInfoData key;

	if (index == NULL)
		elog(ERROR, "index %u of encrypted table \"%s\" is not ready", index_oid, RelationGetRelationName(rel));
	initStringInfo(&key);
	pq_sendint32(&key, index_oid);
	if (waiting)
		slrq_put_tid(&key, waiting);
	else
		pq_sendint64(&key, NO_TID);
	slrq_put_key(&key, index, values, isnull);
	slrq_start_read_of_kind(read, SLRQ_READ_CONFLICTS, &key);
	pfree(key.data);
	return read;
}

bool
slrq_keys_are_equal(Relation index, Datum *values, bool *isnull, Datum *other_values, bool *other_isnull)
{
	for (int i = 0; i < IndexRelationGetNumberOfKeyAttributes(index); i++)
	{
		FmgrInfo *compare = index_getprocinfo(index, i + 1, BTORDER_PROC);

		if (isnull[i] || other_isnull[i])
		{
			if (isnull[i] != other_isnull[i] || !index->rd_index->indnullsnotdistinct)
				return false;
		}
		else if (DatumGetInt32(FunctionCall2Coll(compare, index->rd_indcollation[i], values[i], other_values[i])) != 0)
			return false;
	}
	return true;
}

/*
 * Reports whether another row has the key.  Sets wait_for to the open
 * transaction that is inserting or removing that row, if there is one.
 * withdrawn says that other transactions are not to wait for this row.
 */
static bool
find_duplicate(Relation rel, Relation index, Datum *values, bool *isnull, ItemPointer tid, bool withdrawn, TransactionId *wait_for)
{
	SlrqRead *read = slrq_read_conflicts(rel, RelationGetRelid(index), values, isnull, withdrawn ? tid : NULL);
	SlrqShape *shape = slrq_open_table(rel)->shape;
	SlrqIndex *described = slrq_find_index(shape, RelationGetRelid(index));
	TupleTableSlot *slot = table_slot_create(rel, NULL);
	bool found = false;

	while (!found && slrq_read_next(read, ForwardScanDirection, slot))
	{
		Datum other_values[INDEX_MAX_KEYS];
		bool other_isnull[INDEX_MAX_KEYS];

		found = !ItemPointerEquals(tid, &slot->tts_tid) &&
				slrq_form_key(shape, described, slot, other_values, other_isnull) &&
				slrq_keys_are_equal(index, values, isnull, other_values, other_isnull);
		*wait_for = slrq_read_identity(read)->wait_for;
	}
	ExecDropSingleTupleTableSlot(slot);
	slrq_free_read(read);
	return found;
}

static bool
has_distinct_null(Relation index, const bool *isnull)
{
	for (int i = 0; i < IndexRelationGetNumberOfKeyAttributes(index); i++)
	{
		if (isnull[i] && !index->rd_index->indnullsnotdistinct)
			return true;
	}
	return false;
}

/*
 * Checks one row's key.  With UNIQUE_CHECK_PARTIAL, reports whether the key is
 * surely unique.  Otherwise it waits until that is known, and raises an error if not.
 *
 * A row is withdrawn before it waits, so that nobody waits for it in turn.  It
 * looks again after each change of that state, and passes only while others
 * can see it.
 */
bool
slrq_check_unique(Relation rel, Relation index, Datum *values, bool *isnull, ItemPointer tid, IndexUniqueCheck check)
{
	MemoryContext outer;
	TransactionId wait_for = InvalidTransactionId;
	bool duplicate;
	bool withdrawn = false;

	if (has_distinct_null(index, isnull))
		return true;
	outer = MemoryContextSwitchTo(AllocSetContextCreate(CurrentMemoryContext, "unique check", ALLOCSET_DEFAULT_SIZES));
	for (;;)
	{
		duplicate = find_duplicate(rel, index, values, isnull, tid, withdrawn, &wait_for);
		if ((!duplicate && !withdrawn) || check == UNIQUE_CHECK_PARTIAL)
			break;
		if (duplicate && !TransactionIdIsValid(wait_for))
			report_duplicate(rel, index, values, isnull);
		if (check == UNIQUE_CHECK_YES && withdrawn != duplicate)
			withdrawn = duplicate;
		else
			slrq_wait_for(wait_for, rel, tid, XLTW_InsertIndex);
	}
	MemoryContextDelete(MemoryContextSwitchTo(outer));
	return !duplicate;
}
