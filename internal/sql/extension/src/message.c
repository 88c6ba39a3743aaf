/*-------------------------------------------------------------------------
 *
 * message.c
 *	  The fields of a message, beyond PostgreSQL's own integers.
 *
 * Every function that takes a field checks it against the message's length.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/xact.h"
#include "libpq/pqformat.h"
#include "utils/snapmgr.h"

#include "core.h"

/*
 * The proxy's TIDs are numbers.  They are cut into blocks of this size, so
 * that a table's first rows have the same ctid as they would in a heap.
 */
#define ROWS_PER_BLOCK 1024

/* These are the values of the proxy's mvcc.SnapshotKind. */
#define SNAPSHOT_KIND_MVCC 0
#define SNAPSHOT_KIND_LATEST 1
#define SNAPSHOT_KIND_ANY 2

/* A varint of this many bytes holds any length that a message can have. */
#define MAX_VARINT_SIZE 5

static void
report_malformed(void)
{
	ereport(ERROR,
			errcode(ERRCODE_PROTOCOL_VIOLATION),
			errmsg("the pgslrq proxy sent a malformed message"));
}

void
slrq_put_bytes(StringInfo message, const char *data, int length)
{
	pq_sendint32(message, length);
	if (length > 0)
		appendBinaryStringInfo(message, data, length);
}

/* NULL is sent as the empty string. */
void
slrq_put_string(StringInfo message, const char *string)
{
	slrq_put_bytes(message, string, string ? strlen(string) : 0);
}

const char *
slrq_get_bytes(StringInfo message, int *length)
{
	*length = pq_getmsgint(message, 4);
	return pq_getmsgbytes(message, *length);
}

char *
slrq_get_string(StringInfo message)
{
	int length;
	const char *data = slrq_get_bytes(message, &length);

	return pnstrdup(data, length);
}

int
slrq_get_value_length(StringInfo message)
{
	uint64 size = 0;

	for (int i = 0; i < MAX_VARINT_SIZE && message->cursor < message->len; i++)
	{
		uint8 byte = message->data[message->cursor++];

		size |= (uint64) (byte & 0x7F) << (7 * i);
		if (byte & 0x80)
			continue;
		if (size > (uint64) (message->len - message->cursor) + 1)
			break;
		return (int) size - 1;
	}
	report_malformed();
	return -1;
}

void
slrq_skip_value(StringInfo message)
{
	int length = slrq_get_value_length(message);

	message->cursor += Max(length, 0);
}

void
slrq_put_snapshot(StringInfo message, Snapshot snapshot, uint32 epoch)
{
	bool is_mvcc = snapshot->snapshot_type == SNAPSHOT_MVCC;
	uint32 running = is_mvcc ? snapshot->xcnt : 0;

	if (is_mvcc)
		pq_sendbyte(message, SNAPSHOT_KIND_MVCC);
	else if (snapshot->snapshot_type == SNAPSHOT_ANY)
		pq_sendbyte(message, SNAPSHOT_KIND_ANY);
	else
		pq_sendbyte(message, SNAPSHOT_KIND_LATEST);
	pq_sendint32(message, epoch);
	pq_sendint32(message, is_mvcc ? snapshot->curcid : InvalidCommandId);
	pq_sendbyte(message, is_mvcc && IsolationUsesXactSnapshot());
	pq_sendint32(message, is_mvcc ? snapshot->xmin : InvalidTransactionId);
	pq_sendint32(message, is_mvcc ? snapshot->xmax : InvalidTransactionId);
	pq_sendint32(message, running);
	for (uint32 i = 0; i < running; i++)
		pq_sendint32(message, snapshot->xip[i]);
}

void
slrq_set_tid(ItemPointer tid, uint64 number)
{
	ItemPointerSet(tid, number / ROWS_PER_BLOCK, number % ROWS_PER_BLOCK + 1);
}

bool
slrq_tid_is_possible(ItemPointer tid)
{
	return ItemPointerIsValid(tid) && ItemPointerGetOffsetNumber(tid) <= ROWS_PER_BLOCK;
}

void
slrq_put_tid(StringInfo message, ItemPointer tid)
{
	pq_sendint64(message, (uint64) ItemPointerGetBlockNumber(tid) * ROWS_PER_BLOCK + ItemPointerGetOffsetNumber(tid) - 1);
}

void
slrq_get_tid(StringInfo message, ItemPointer tid)
{
	slrq_set_tid(tid, pq_getmsgint64(message));
}
