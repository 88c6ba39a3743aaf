/*-------------------------------------------------------------------------
 *
 * fetch.c
 *	  Fetches a row by its TID.
 *
 * UPDATE, triggers and deferred constraints do that for rows that the
 * transaction has read or written before.  The proxy keeps those rows.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/relscan.h"
#include "access/xact.h"
#include "libpq/pqformat.h"
#include "miscadmin.h"
#include "pgstat.h"
#include "storage/predicate.h"
#include "utils/memutils.h"

#include "core.h"

void
slrq_get_identity(StringInfo message, SlrqIdentity *identity)
{
	slrq_get_tid(message, &identity->tid);
	identity->xmin = pq_getmsgint(message, 4);
	identity->cmin = pq_getmsgint(message, 4);
	identity->wait_for = pq_getmsgint(message, 4);
	identity->xmax = InvalidTransactionId;
}

/* Keeps the values of all live columns of a row, which saves a request if it is fetched next. */
void
slrq_remember_row(SlrqTable *table, SlrqShape *shape, const SlrqIdentity *identity, const char *values, int length)
{
	if (table->recent_values.data == NULL)
	{
		MemoryContext old = MemoryContextSwitchTo(TopTransactionContext);

		initStringInfo(&table->recent_values);
		MemoryContextSwitchTo(old);
	}
	table->recent_shape = NULL;
	resetStringInfo(&table->recent_values);
	appendBinaryStringInfo(&table->recent_values, values, length);
	table->recent_identity = *identity;
	table->recent_shape = shape;
}

/*
 * Reports whether a snapshot sees a row, and sets next to the version that has
 * replaced the row.  With keep, a row that it sees becomes the table's recent row.
 */
static bool
ask_for_row(Relation rel, SlrqTable *table, ItemPointer tid, Snapshot snapshot, bool keep, ItemPointer next)
{
	SlrqShape *shape = table->shape;
	uint32 epoch = snapshot->snapshot_type == SNAPSHOT_MVCC ? slrq_snapshot_epoch() : slrq_current_epoch();
	int ncolumns = 0;
	StringInfo request;
	StringInfo reply;
	bool visible;

	PredicateLockRelation(rel, snapshot);
	request = slrq_begin_table_request(SLRQ_REQUEST_FETCH, table);
	slrq_put_tid(request, tid);
	slrq_put_read_flags(request, rel, snapshot, SLRQ_READ_IDENTITY);
	slrq_put_snapshot(request, snapshot, epoch);
	for (int i = 0; keep && i < shape->natts; i++)
		ncolumns += shape->codecs[i] != NULL;
	pq_sendint32(request, ncolumns);
	for (int i = 0; keep && i < shape->natts; i++)
	{
		if (shape->codecs[i] == NULL)
			continue;
		pq_sendint16(request, i + 1);
		slrq_put_value(request, NULL, (Datum) 0, true);
	}
	pq_sendint32(request, 0); /* one row has no order to hide */

	reply = slrq_call();
	for (uint32 writers = pq_getmsgint(reply, 4); writers > 0; writers--)
		CheckForSerializableConflictOut(rel, pq_getmsgint(reply, 4), snapshot);
	visible = pq_getmsgbyte(reply) != 0;
	slrq_get_tid(reply, next);
	if (visible && keep)
	{
		SlrqIdentity identity;

		slrq_get_identity(reply, &identity);
		slrq_remember_row(table, shape, &identity, reply->data + reply->cursor, reply->len - reply->cursor);
	}
	pfree(reply->data);
	pfree(reply);
	return visible;
}

static void
store_recent_row(Relation rel, SlrqTable *table, TupleTableSlot *slot)
{
	static MemoryContext scratch;
	SlrqShape *shape = table->recent_shape;
	MemoryContext old;

	if (scratch == NULL)
		scratch = AllocSetContextCreate(TopMemoryContext, "fetched encrypted row", ALLOCSET_DEFAULT_SIZES);
	old = MemoryContextSwitchTo(scratch);
	ExecClearTuple(slot);
	table->recent_values.cursor = 0;
	for (int i = 0; i < slot->tts_tupleDescriptor->natts; i++)
	{
		slot->tts_isnull[i] = true;
		if (i < shape->natts && shape->codecs[i])
			slot->tts_values[i] = slrq_get_value(&table->recent_values, shape->codecs[i], &slot->tts_isnull[i]);
	}
	MemoryContextSwitchTo(old);
	ExecStoreVirtualTuple(slot);
	ExecMaterializeSlot(slot);
	MemoryContextReset(scratch);
	slrq_set_identity(slot, rel, &table->recent_identity);
}

bool
slrq_fetch_row(Relation rel, ItemPointer tid, Snapshot snapshot, TupleTableSlot *slot)
{
	SlrqTable *table;
	ItemPointerData next;
	bool is_recent;

	if (slrq_storage_is_off() || !slrq_tid_is_possible(tid))
		return false;
	table = slrq_open_table(rel);
	is_recent = table->recent_shape == table->shape && ItemPointerEquals(&table->recent_identity.tid, tid);
	if (snapshot->snapshot_type == SNAPSHOT_MVCC)
		slrq_confine();
	if (!(is_recent && snapshot->snapshot_type == SNAPSHOT_ANY) && !ask_for_row(rel, table, tid, snapshot, true, &next))
		return false;
	store_recent_row(rel, table, slot);
	return true;
}

bool
slrq_row_satisfies_snapshot(Relation rel, TupleTableSlot *slot, Snapshot snapshot)
{
	SlrqTable *table = slrq_open_table(rel);
	ItemPointerData next;

	/* A foreign key asks whether the row that it is about to check is still there. */
	if (snapshot->snapshot_type == SNAPSHOT_SELF && !table->has_removals)
		return true;
	return ask_for_row(rel, table, &slot->tts_tid, snapshot, false, &next);
}

/* Follows a row's updates to the version that the scan's snapshot sees, for WHERE CURRENT OF. */
void
slrq_get_latest_tid(TableScanDesc scan, ItemPointer tid)
{
	SlrqTable *table = slrq_open_table(scan->rs_rd);
	ItemPointerData version = *tid;
	ItemPointerData next;

	while (!ask_for_row(scan->rs_rd, table, &version, scan->rs_snapshot, false, &next))
	{
		if (ItemPointerEquals(&version, &next))
			return;
		version = next;
	}
	*tid = version;
}
