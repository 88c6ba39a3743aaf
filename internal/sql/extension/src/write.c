/*-------------------------------------------------------------------------
 *
 * write.c
 *	  Inserts, updates, deletes and locks rows.
 *
 * The proxy records each change until the commit.  An insert needs no reply,
 * because the backend takes TIDs from a range that it has reserved.  Any other
 * change may conflict with another transaction.  The proxy then names that
 * transaction, and the backend waits in PostgreSQL's own lock manager, so
 * deadlock detection, lock_timeout and pg_locks work as for a heap.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/xact.h"
#include "libpq/pqformat.h"
#include "miscadmin.h"
#include "pgstat.h"
#include "storage/lmgr.h"
#include "storage/predicate.h"
#include "storage/procarray.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "core.h"

/* Each reservation of TIDs is four times as large as the one before. */
#define FIRST_RESERVATION 16
#define LARGEST_RESERVATION 65536

/* These are the values of the proxy's mvcc.Action and mvcc.Outcome. */
typedef enum MarkAction
{
	MARK_LOCK,
	MARK_DELETE,
	MARK_UPDATE,
	MARK_MOVE,
	MARK_KILL
} MarkAction;

typedef enum MarkOutcome
{
	MARK_DONE,
	MARK_INVISIBLE,
	MARK_SELF_MODIFIED,
	MARK_UPDATED,
	MARK_DELETED,
	MARK_BUSY,
	MARK_MOVED,
	MARK_NEEDS_KEYS
} MarkOutcome;

typedef struct Mark
{
	MarkAction action;
	ItemPointerData tid;
	CommandId cid;
	LockTupleMode mode; /* the proxy sets it, except for MARK_LOCK */
	LockWaitPolicy wait_policy;
	Snapshot crosscheck;
	StringInfo new_row; /* for MARK_UPDATE */
	bool was_locked;	/* by this transaction; the proxy sets it */
} Mark;

static void
require_storage(Relation rel)
{
	if (slrq_storage_is_off())
		ereport(ERROR,
				errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("cannot write to encrypted table \"%s\" while only the catalog is being restored", RelationGetRelationName(rel)));
}

static SlrqIdentity
new_identity(SlrqTable *table, CommandId cid)
{
	SlrqIdentity identity = {.xmin = GetCurrentTransactionId(), .cmin = cid};

	if (table->next_number == table->end_number)
	{
		uint32 count = Min(Max(4 * table->last_reservation, FIRST_RESERVATION), LARGEST_RESERVATION);
		StringInfo request;

		slrq_confine();
		request = slrq_begin_table_request(SLRQ_REQUEST_RESERVE, table);
		pq_sendint32(request, count);
		pq_sendint32(request, GetTopTransactionId());
		table->next_number = pq_getmsgint64(slrq_call());
		table->end_number = table->next_number + count;
		table->last_reservation = count;
	}
	slrq_set_tid(&identity.tid, table->next_number++);
	return identity;
}

/*
 * Encodes a row's values and engine keys, in the current memory context.  An
 * index's expression can run any SQL, so this comes before a request is begun.
 */
static StringInfo
encode_row(Relation rel, SlrqShape *shape, TupleTableSlot *slot)
{
	StringInfo row = makeStringInfo();
	uint32 length;

	slot_getallattrs(slot);
	pq_sendint32(row, 0);
	for (int i = 0; i < shape->natts; i++)
	{
		bool isnull = shape->codecs[i] == NULL || i >= slot->tts_nvalid || slot->tts_isnull[i];

		slrq_put_value(row, shape->codecs[i], isnull ? (Datum) 0 : slot->tts_values[i], isnull);
		if (row->len > SLRQ_MAX_ROW_SIZE)
			ereport(ERROR,
					errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
					errmsg("a row of an encrypted table may have %d bytes", SLRQ_MAX_ROW_SIZE));
	}
	length = pg_hton32(row->len - sizeof(length));
	memcpy(row->data, &length, sizeof(length));
	slrq_put_engine_keys(row, shape, slot, InvalidOid);
	return row;
}

/* Returns a memory context for one row.  Deleting and making one of this size allocates nothing. */
static MemoryContext
enter_row_context(void)
{
	return MemoryContextSwitchTo(AllocSetContextCreate(CurrentMemoryContext, "written encrypted row", ALLOCSET_DEFAULT_SIZES));
}

static void
leave_row_context(MemoryContext outer)
{
	MemoryContextDelete(MemoryContextSwitchTo(outer));
}

static void
note_new_row(Relation rel, SlrqTable *table, TupleTableSlot *slot, const SlrqIdentity *identity)
{
	slrq_set_identity(slot, rel, identity);
	slrq_take_over_indexes(rel, table);
	if (table->shape->has_checked_keys)
	{
		table->last_unchecked = table->has_unchecked ? Max(table->last_unchecked, identity->cmin) : identity->cmin;
		table->has_unchecked = true;
	}
}

/* The proxy must know of the write first, so that a reader either is found here or finds the write. */
static void
check_serializable_readers(Relation rel)
{
	CheckForSerializableConflictIn(rel, NULL, InvalidBlockNumber);
}

void
slrq_insert_row(Relation rel, TupleTableSlot *slot, CommandId cid)
{
	MemoryContext outer;
	SlrqTable *table;
	StringInfo row;
	SlrqIdentity identity;
	StringInfo request;

	require_storage(rel);
	outer = enter_row_context();
	table = slrq_open_table(rel);
	row = encode_row(rel, table->shape, slot);
	identity = new_identity(table, cid);
	request = slrq_begin_table_request(SLRQ_REQUEST_INSERT, table);
	pq_sendint32(request, identity.xmin);
	pq_sendint32(request, cid);
	slrq_put_tid(request, &identity.tid);
	appendBinaryStringInfo(request, row->data, row->len);
	slrq_post();
	leave_row_context(outer);

	table->frozen = false;
	note_new_row(rel, table, slot, &identity);
	check_serializable_readers(rel);
	pgstat_count_heap_insert(rel, 1);
}

static void
insert_row(Relation rel, TupleTableSlot *slot, CommandId cid, int options, struct BulkInsertStateData *state)
{
	slrq_insert_row(rel, slot, cid);
	if (options & TABLE_INSERT_FROZEN)
		slrq_open_table(rel)->frozen = true;
}

static void
insert_rows(Relation rel, TupleTableSlot **slots, int count, CommandId cid, int options, struct BulkInsertStateData *state)
{
	for (int i = 0; i < count; i++)
		insert_row(rel, slots[i], cid, options, state);
}

/* COPY calls this before it fires its AFTER triggers. */
static void
finish_bulk_insert(Relation rel, int options)
{
	slrq_check_keys(GetCurrentCommandId(false));
}

static void
insert_speculatively(Relation rel, TupleTableSlot *slot, CommandId cid, int options, struct BulkInsertStateData *state, uint32 token)
{
	slrq_insert_row(rel, slot, cid);
}

static MarkOutcome
send_mark(SlrqTable *table, Mark *mark, TM_FailureData *failure)
{
	TransactionId xid = GetCurrentTransactionId();
	StringInfo request = slrq_begin_table_request(SLRQ_REQUEST_MARK, table);
	StringInfo reply;
	MarkOutcome outcome;

	slrq_put_tid(request, &mark->tid);
	pq_sendint32(request, xid);
	pq_sendint32(request, mark->cid);
	pq_sendint32(request, GetTopTransactionId());
	pq_sendbyte(request, mark->action);
	pq_sendbyte(request, mark->mode);
	pq_sendbyte(request, mark->crosscheck != InvalidSnapshot);
	if (mark->crosscheck != InvalidSnapshot)
		slrq_put_snapshot(request, mark->crosscheck, slrq_snapshot_epoch());
	if (mark->new_row)
		appendBinaryStringInfo(request, mark->new_row->data, mark->new_row->len);

	table->has_removals |= mark->action != MARK_LOCK;
	table->frozen &= mark->action == MARK_LOCK;
	reply = slrq_call();
	outcome = pq_getmsgbyte(reply);
	failure->xmax = pq_getmsgint(reply, 4);
	failure->cmax = pq_getmsgint(reply, 4);
	slrq_get_tid(reply, &failure->ctid);
	mark->mode = pq_getmsgbyte(reply) & LockTupleExclusive;
	mark->was_locked = pq_getmsgbyte(reply) != 0;

	/* DELETE fetches the row again for its RETURNING list. */
	if (outcome == MARK_DONE && table->recent_shape && ItemPointerEquals(&table->recent_identity.tid, &mark->tid))
		table->recent_identity.xmax = xid;
	return outcome;
}

static void
supply_keys_of(Relation rel, SlrqTable *table, ItemPointer tid)
{
	TupleTableSlot *slot = table_slot_create(rel, NULL);

	if (!slrq_fetch_row(rel, tid, SnapshotAny, slot))
		elog(ERROR, "the proxy has lost a row of encrypted table \"%s\"", RelationGetRelationName(rel));
	slrq_supply_keys(table, slot, InvalidOid);
	ExecDropSingleTupleTableSlot(slot);
}

/* A lock on the TID keeps the waiters for a row in order, as it does for a heap. */
static const LOCKMODE queue_locks[] = {
	[LockTupleKeyShare] = AccessShareLock,
	[LockTupleShare] = RowShareLock,
	[LockTupleNoKeyExclusive] = ExclusiveLock,
	[LockTupleExclusive] = AccessExclusiveLock};

static XLTW_Oper
wait_reason(MarkAction action)
{
	if (action == MARK_LOCK)
		return XLTW_Lock;
	return action == MARK_UPDATE ? XLTW_Update : XLTW_Delete;
}

/* Sends a mark until no open transaction is in its way, or it must not wait for one. */
static MarkOutcome
mark_when_free(Relation rel, SlrqTable *table, Mark *mark, TM_FailureData *failure)
{
	LOCKMODE queue_lock = NoLock;
	MarkOutcome outcome;

	for (;;)
	{
		outcome = send_mark(table, mark, failure);
		if (outcome == MARK_NEEDS_KEYS)
		{
			supply_keys_of(rel, table, &mark->tid);
			continue;
		}
		if (outcome != MARK_BUSY || (mark->wait_policy != LockWaitBlock && TransactionIdIsInProgress(failure->xmax)))
			break;

		/* Whoever is in the queue may be waiting for a lock that this transaction holds. */
		if (queue_lock == NoLock && !mark->was_locked && mark->wait_policy == LockWaitBlock)
		{
			queue_lock = queue_locks[mark->mode];
			LockTuple(rel, &mark->tid, queue_lock);
			continue;
		}
		slrq_wait_for(failure->xmax, rel, &mark->tid, wait_reason(mark->action));
	}
	if (queue_lock != NoLock)
		UnlockTuple(rel, &mark->tid, queue_lock);
	return outcome;
}

static TM_Result
mark_row(Relation rel, SlrqTable *table, Mark *mark, TM_FailureData *failure)
{
	switch (mark_when_free(rel, table, mark, failure))
	{
		case MARK_DONE:
			return TM_Ok;
		case MARK_SELF_MODIFIED:
			return TM_SelfModified;
		case MARK_MOVED:
			ItemPointerSetMovedPartitions(&failure->ctid);
			return TM_Updated;
		case MARK_UPDATED:
			return TM_Updated;
		case MARK_DELETED:
			return TM_Deleted;
		case MARK_BUSY:
			if (mark->wait_policy == LockWaitError)
				ereport(ERROR,
						errcode(ERRCODE_LOCK_NOT_AVAILABLE),
						errmsg("could not obtain lock on row in relation \"%s\"", RelationGetRelationName(rel)));
			return mark->action == MARK_LOCK ? TM_WouldBlock : TM_BeingModified;
		default:
			return TM_Invisible;
	}
}

static void
complete_speculative_insert(Relation rel, TupleTableSlot *slot, uint32 token, bool succeeded)
{
	Mark mark = {.action = MARK_KILL, .tid = slot->tts_tid};
	TM_FailureData failure;

	if (succeeded)
		return;
	send_mark(slrq_open_table(rel), &mark, &failure);
	pgstat_count_heap_delete(rel);
}

static void
report_invisible(const char *verb)
{
	ereport(ERROR,
			errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("attempted to %s invisible tuple", verb));
}

static TM_Result
delete_row(Relation rel, ItemPointer tid, CommandId cid, Snapshot snapshot, Snapshot crosscheck,
		   bool wait, TM_FailureData *failure, bool changing_partition)
{
	Mark mark = {
		.action = changing_partition ? MARK_MOVE : MARK_DELETE, .tid = *tid, .cid = cid, .wait_policy = wait ? LockWaitBlock : LockWaitSkip, .crosscheck = crosscheck};
	MemoryContext outer = enter_row_context();
	TM_Result result = mark_row(rel, slrq_open_table(rel), &mark, failure);

	leave_row_context(outer);
	if (result == TM_Invisible)
		report_invisible("delete");
	if (result == TM_Ok)
	{
		check_serializable_readers(rel);
		pgstat_count_heap_delete(rel);
	}
	return result;
}

static TM_Result
update_row(Relation rel, ItemPointer tid, TupleTableSlot *slot, CommandId cid, Snapshot snapshot, Snapshot crosscheck,
		   bool wait, TM_FailureData *failure, LockTupleMode *mode, TU_UpdateIndexes *update_indexes)
{
	Mark mark = {
		.action = MARK_UPDATE, .tid = *tid, .cid = cid, .wait_policy = wait ? LockWaitBlock : LockWaitSkip, .crosscheck = crosscheck};
	MemoryContext outer = enter_row_context();
	SlrqTable *table = slrq_open_table(rel);
	StringInfo row = encode_row(rel, table->shape, slot);
	SlrqIdentity identity = new_identity(table, cid);
	TM_Result result;

	mark.new_row = makeStringInfo();
	slrq_put_tid(mark.new_row, &identity.tid);
	appendBinaryStringInfo(mark.new_row, row->data, row->len);
	result = mark_row(rel, table, &mark, failure);
	leave_row_context(outer);

	*mode = mark.mode;
	*update_indexes = result == TM_Ok ? TU_All : TU_None;
	if (result == TM_Invisible)
		report_invisible("update");
	if (result != TM_Ok)
		return result;

	/* As in a heap, the new version shows the lock that the old one had. */
	if (mark.was_locked)
		identity.xmax = identity.xmin;
	note_new_row(rel, table, slot, &identity);
	check_serializable_readers(rel);
	pgstat_count_heap_update(rel, false NOT_MOVED_TO_NEW_PAGE);
	return TM_Ok;
}

/* Reports whether a failed lock leads on to a newer version of the row. */
static bool
has_newer_version(TM_Result result, ItemPointer tid, TM_FailureData *failure)
{
	if (result == TM_Updated && ItemPointerIndicatesMovedPartitions(&failure->ctid))
		ereport(ERROR,
				errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
				errmsg("tuple to be locked was already moved to another partition due to concurrent update"));

	/* This transaction may have updated the newer version in turn. */
	if (result != TM_Updated && !(failure->traversed && (result == TM_Invisible || result == TM_SelfModified)))
		return false;
	return !ItemPointerEquals(tid, &failure->ctid);
}

static TM_Result
lock_row(Relation rel, ItemPointer tid, Snapshot snapshot, TupleTableSlot *slot, CommandId cid,
		 LockTupleMode mode, LockWaitPolicy wait_policy, uint8 flags, TM_FailureData *failure)
{
	MemoryContext outer = enter_row_context();
	SlrqTable *table = slrq_open_table(rel);
	TM_Result result;

	failure->traversed = false;
	for (;;)
	{
		Mark mark = {.action = MARK_LOCK, .tid = *tid, .cid = cid, .mode = mode, .wait_policy = wait_policy};

		result = mark_row(rel, table, &mark, failure);
		if (!(flags & TUPLE_LOCK_FLAG_FIND_LAST_VERSION) || !has_newer_version(result, tid, failure))
			break;
		*tid = failure->ctid;
		failure->traversed = true;
	}

	/* The last version is one that this transaction has deleted, or else one that it has just made. */
	if (failure->traversed && result == TM_SelfModified)
		result = TM_Deleted;
	else if (failure->traversed && result == TM_Invisible)
		result = TransactionIdIsValid(failure->xmax) ? TM_SelfModified : TM_Deleted;
	if (!slrq_fetch_row(rel, tid, SnapshotAny, slot) && result == TM_Ok)
		elog(ERROR, "the proxy has lost a row of encrypted table \"%s\"", RelationGetRelationName(rel));
	leave_row_context(outer);
	return result;
}

void
slrq_set_write_callbacks(TableAmRoutine *routine)
{
	routine->tuple_insert = insert_row;
	routine->multi_insert = insert_rows;
	routine->finish_bulk_insert = finish_bulk_insert;
	routine->tuple_insert_speculative = insert_speculatively;
	routine->tuple_complete_speculative = complete_speculative_insert;
	routine->tuple_delete = delete_row;
	routine->tuple_update = update_row;
	routine->tuple_lock = lock_row;
}
