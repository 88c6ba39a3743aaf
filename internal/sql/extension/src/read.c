/*-------------------------------------------------------------------------
 *
 * read.c
 *	  A stream of rows from the proxy.
 *
 * The rows come in numbered batches, and the backend holds one batch at a
 * time.  To step backward or to rewind, it asks for an earlier batch again.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/partition.h"
#include "lib/ilist.h"
#include "libpq/pqformat.h"
#include "miscadmin.h"
#include "pgstat.h"
#include "storage/predicate.h"
#include "utils/acl.h"
#include "utils/memutils.h"

#include "core.h"

/* These flags follow those of slrq.h, as in the proxy's package access. */
#define READ_FOREIGN_KEY 0x10
#define READ_SERIALIZABLE 0x20
#define READ_BYPASSES_ROW_SECURITY 0x40

typedef struct ReadColumn
{
	int index;	 /* its attribute number, less one */
	bool wanted; /* or else it is only for slrq_remember_row() */
	SlrqCodec *codec;
} ReadColumn;

struct SlrqRead
{
	MemoryContext context;
	MemoryContext row_context;
	MemoryContextCallback on_free;
	dlist_node node; /* in open_reads */

	Relation rel;
	TupleDesc desc;
	Snapshot snapshot;
	uint32 epoch;
	uint32 id;
	int flags;
	Bitmapset *wanted;

	/* These are set when the read first starts. */
	SlrqTable *table;
	SlrqShape *shape;
	StringInfo request; /* the fields that every search has */
	int ncolumns;
	ReadColumn *columns;
	bool has_whole_rows;

	SlrqReadKind kind;
	StringInfoData search;
	bool is_open; /* at the proxy */

	StringInfo batch;
	uint32 batch_number;
	bool batch_is_last;
	int64 batch_rows;
	int batch_start;	   /* the offset of the first row */
	int *row_offsets;	   /* NULL until the read steps backward */
	int64 position;		   /* of the last row returned, from -1 to batch_rows */
	SlrqIdentity identity; /* of that row */
};

static dlist_head open_reads = DLIST_STATIC_INIT(open_reads);
static uint32 last_read_id;

static void
close_at_proxy(SlrqRead *read)
{
	if (read->is_open)
		slrq_close_read_later(read->id);
	read->is_open = false;
}

/* An error frees a plan's memory without ending its scans. */
static void
forget_read(void *argument)
{
	SlrqRead *read = argument;

	close_at_proxy(read);
	dlist_delete(&read->node);
}

SlrqRead *
slrq_prepare_read(Relation rel, Snapshot snapshot, Bitmapset *columns, int flags)
{
	MemoryContext context = AllocSetContextCreate(CurrentMemoryContext, "encrypted read", ALLOCSET_SMALL_SIZES);
	MemoryContext old = MemoryContextSwitchTo(context);
	SlrqRead *read = palloc0(sizeof(SlrqRead));

	read->context = context;
	read->row_context = AllocSetContextCreate(context, "encrypted row", ALLOCSET_DEFAULT_SIZES);
	read->rel = rel;
	read->desc = RelationGetDescr(rel);
	read->snapshot = snapshot;
	read->epoch = snapshot->snapshot_type == SNAPSHOT_MVCC ? slrq_snapshot_epoch() : slrq_current_epoch();
	read->id = ++last_read_id;
	read->flags = flags | (InNoForceRLSOperation() ? READ_FOREIGN_KEY : 0);
	read->wanted = bms_copy(columns);
	initStringInfo(&read->search);

	read->on_free = (MemoryContextCallback){.func = forget_read, .arg = read};
	dlist_push_head(&open_reads, &read->node);
	MemoryContextRegisterResetCallback(context, &read->on_free);
	MemoryContextSwitchTo(old);

	/* A sort above the read takes its limit on memory before it asks for a row. */
	if (!slrq_storage_is_off())
		slrq_confine();
	return read;
}

static Bitmapset *
live_columns(TupleDesc desc)
{
	Bitmapset *columns = NULL;

	for (int i = 0; i < desc->natts; i++)
	{
		if (!TupleDescAttr(desc, i)->attisdropped)
			columns = bms_add_member(columns, i + 1);
	}
	return columns;
}

Bitmapset *
slrq_all_columns(Relation rel)
{
	return live_columns(RelationGetDescr(rel));
}

void
slrq_set_read_row_type(SlrqRead *read, TupleDesc desc)
{
	MemoryContext old = MemoryContextSwitchTo(read->context);

	read->desc = desc;
	read->wanted = live_columns(desc);
	MemoryContextSwitchTo(old);
}

/* Appends a list of the epochs that the proxy must keep. */
void
slrq_put_open_epochs(StringInfo message, uint32 also)
{
	dlist_iter iterator;
	int count = 1;

	dlist_foreach(iterator, &open_reads)
		count++;
	pq_sendint32(message, count);
	pq_sendint32(message, also);
	dlist_foreach(iterator, &open_reads)
		pq_sendint32(message, dlist_container(SlrqRead, node, iterator.cur)->epoch);
}

void
slrq_put_read_flags(StringInfo message, Relation rel, Snapshot snapshot, int flags)
{
	if (IsolationIsSerializable() && snapshot->snapshot_type == SNAPSHOT_MVCC)
		flags |= READ_SERIALIZABLE;
	if (has_bypassrls_privilege(GetUserId()))
		flags |= READ_BYPASSES_ROW_SECURITY;
	pq_sendbyte(message, flags);
}

static bool
may_read_all_columns(Relation rel, Oid role)
{
	ListCell *cell;

	if (pg_class_aclcheck(RelationGetRelid(rel), role, ACL_SELECT) == ACLCHECK_OK)
		return true;
	if (!rel->rd_rel->relispartition)
		return false;
	foreach(cell, get_partition_ancestors(RelationGetRelid(rel)))
	{
		if (pg_class_aclcheck(lfirst_oid(cell), role, ACL_SELECT) == ACLCHECK_OK)
			return true;
	}
	return false;
}

/*
 * Lists the columns whose ranks the order of the rows must not show.  What
 * counts is the role that gets the result, not the owner of a view or a function.
 */
static void
put_hidden_columns(StringInfo message, SlrqRead *read)
{
	Oid role = GetOuterUserId();
	Bitmapset *hidden = NULL;
	int attnum = -1;

	if (!may_read_all_columns(read->rel, role))
		hidden = slrq_all_columns(read->rel);
	while ((attnum = bms_next_member(hidden, attnum)) >= 0)
	{
		if (pg_attribute_aclcheck(RelationGetRelid(read->rel), attnum, role, ACL_SELECT) == ACLCHECK_OK)
			hidden = bms_del_member(hidden, attnum);
	}
	pq_sendint32(message, bms_num_members(hidden));
	attnum = -1;
	while ((attnum = bms_next_member(hidden, attnum)) >= 0)
		pq_sendint16(message, attnum);
}

/* Chooses the columns to ask for, and encodes the fields that every search of the read has. */
static void
set_up(SlrqRead *read)
{
	MemoryContext old = MemoryContextSwitchTo(read->context);
	StringInfo request = makeStringInfo();
	bool keeps_rows = (read->flags & SLRQ_READ_FOR_WRITE) && (read->flags & SLRQ_READ_IDENTITY);

	read->table = slrq_open_table(read->rel);
	read->shape = read->table->shape;
	read->columns = palloc(read->desc->natts * sizeof(ReadColumn));
	read->ncolumns = 0;
	read->has_whole_rows = keeps_rows && read->desc->natts == read->shape->natts;
	for (int i = 0; i < read->desc->natts; i++)
	{
		Form_pg_attribute attribute = TupleDescAttr(read->desc, i);
		ReadColumn column = {i, bms_is_member(i + 1, read->wanted), read->shape->codecs[i]};

		if (attribute->attisdropped || !(column.wanted || keeps_rows))
			continue;

		/* ALTER TABLE reads the old rows after it has changed the catalog. */
		if (attribute->atttypid != read->shape->types[i])
			column.codec = slrq_make_codec(attribute->atttypid, read->shape->legacy[i]);
		read->columns[read->ncolumns++] = column;
	}

	slrq_put_read_flags(request, read->rel, read->snapshot, read->flags);
	slrq_put_snapshot(request, read->snapshot, read->epoch);
	pq_sendint32(request, read->ncolumns);
	for (int i = 0; i < read->ncolumns; i++)
	{
		pq_sendint16(request, read->columns[i].index + 1);
		slrq_put_missing_value(request, read->desc, read->columns[i].index + 1);
	}
	put_hidden_columns(request, read);
	read->request = request;
	MemoryContextSwitchTo(old);
}

static void
drop_batch(SlrqRead *read)
{
	if (read->batch)
	{
		pfree(read->batch->data);
		pfree(read->batch);
	}
	if (read->row_offsets)
		pfree(read->row_offsets);
	read->batch = NULL;
	read->row_offsets = NULL;
	read->batch_rows = 0;
	read->batch_number = 0;
	read->batch_is_last = true;
	read->position = -1;
}

static bool
rows_have_bytes(SlrqRead *read)
{
	return read->ncolumns > 0 || (read->flags & SLRQ_READ_IDENTITY);
}

static void
take_batch(SlrqRead *read, StringInfo reply, uint32 number)
{
	int64 rows = pq_getmsgint64(reply);
	bool is_last = pq_getmsgbyte(reply) != 0;

	if (rows < 0 || (rows_have_bytes(read) && rows > reply->len))
		ereport(ERROR,
				errcode(ERRCODE_PROTOCOL_VIOLATION),
				errmsg("the pgslrq proxy sent a malformed batch"));
	drop_batch(read);
	read->batch = reply;
	read->batch_number = number;
	read->batch_rows = rows;
	read->batch_is_last = is_last;
	read->batch_start = reply->cursor;
}

static StringInfo
call_in_context(SlrqRead *read)
{
	MemoryContext old = MemoryContextSwitchTo(read->context);
	StringInfo reply = slrq_call();

	MemoryContextSwitchTo(old);
	return reply;
}

static void
load_batch(SlrqRead *read, uint32 number)
{
	StringInfo request = slrq_begin_request(SLRQ_REQUEST_BATCH);

	pq_sendint32(request, read->id);
	pq_sendint32(request, number);
	take_batch(read, call_in_context(read), number);
}

static void
run_search(SlrqRead *read)
{
	StringInfo request;
	StringInfo reply;

	drop_batch(read);
	if (slrq_storage_is_off())
		return;
	if (read->request == NULL)
		set_up(read);
	slrq_confine();
	pgstat_count_heap_scan(read->rel);

	/* The lock comes first, so that a writer either sees it or is listed in the reply. */
	PredicateLockRelation(read->rel, read->snapshot);
	request = slrq_begin_table_request(SLRQ_REQUEST_READ, read->table);
	pq_sendint32(request, read->id);
	pq_sendbyte(request, read->kind);
	appendBinaryStringInfo(request, read->request->data, read->request->len);
	appendBinaryStringInfo(request, read->search.data, read->search.len);
	read->is_open = true;
	reply = call_in_context(read);
	for (uint32 writers = pq_getmsgint(reply, 4); writers > 0; writers--)
		CheckForSerializableConflictOut(read->rel, pq_getmsgint(reply, 4), read->snapshot);
	take_batch(read, reply, 0);
}

void
slrq_start_read_of_kind(SlrqRead *read, SlrqReadKind kind, StringInfo fields)
{
	read->kind = kind;
	resetStringInfo(&read->search);
	if (fields)
		appendBinaryStringInfo(&read->search, fields->data, fields->len);
	run_search(read);
}

void
slrq_start_read(SlrqRead *read, StringInfo search)
{
	slrq_start_read_of_kind(read, SLRQ_READ_ROWS, search);
}

void
slrq_rewind_read(SlrqRead *read)
{
	if (read->batch == NULL)
		return;
	if (read->batch_number == 0)
	{
		read->position = -1;
		read->batch->cursor = read->batch_start;
	}
	else if (read->flags & SLRQ_READ_KEEP)
		load_batch(read, 0);
	else
		run_search(read);
}

static bool
step_forward(SlrqRead *read)
{
	while (read->position + 1 >= read->batch_rows)
	{
		if (read->batch_is_last)
		{
			read->position = read->batch_rows;
			return false;
		}
		load_batch(read, read->batch_number + 1);
	}
	read->position++;
	if (read->row_offsets)
		read->batch->cursor = read->row_offsets[read->position];
	return true;
}

static void
find_row_offsets(SlrqRead *read)
{
	read->row_offsets = MemoryContextAlloc(read->context, read->batch_rows * sizeof(int));
	read->batch->cursor = read->batch_start;
	for (int64 row = 0; row < read->batch_rows; row++)
	{
		SlrqIdentity identity;

		read->row_offsets[row] = read->batch->cursor;
		if (read->flags & SLRQ_READ_IDENTITY)
			slrq_get_identity(read->batch, &identity);
		for (int i = 0; i < read->ncolumns; i++)
			slrq_skip_value(read->batch);
	}
}

static bool
step_backward(SlrqRead *read)
{
	while (read->position <= 0)
	{
		if (read->batch_number == 0)
		{
			slrq_rewind_read(read);
			return false;
		}
		load_batch(read, read->batch_number - 1);
		read->position = read->batch_rows;
	}
	read->position--;
	if (!rows_have_bytes(read))
		return true;
	if (read->row_offsets == NULL)
		find_row_offsets(read);
	read->batch->cursor = read->row_offsets[read->position];
	return true;
}

static void
store_row(SlrqRead *read, TupleTableSlot *slot)
{
	StringInfo batch = read->batch;
	int natts = slot->tts_tupleDescriptor->natts;
	MemoryContext old;
	int start;

	if (read->flags & SLRQ_READ_IDENTITY)
		slrq_get_identity(batch, &read->identity);
	start = batch->cursor;
	MemoryContextReset(read->row_context);
	old = MemoryContextSwitchTo(read->row_context);
	memset(slot->tts_isnull, true, natts);
	for (ReadColumn *column = read->columns; column < read->columns + read->ncolumns; column++)
	{
		if (column->wanted && column->index < natts)
			slot->tts_values[column->index] = slrq_get_value(batch, column->codec, &slot->tts_isnull[column->index]);
		else
			slrq_skip_value(batch);
	}
	MemoryContextSwitchTo(old);
	ExecStoreVirtualTuple(slot);
	slot->tts_tableOid = RelationGetRelid(read->rel);
	if (read->flags & SLRQ_READ_IDENTITY)
		slrq_set_identity(slot, read->rel, &read->identity);
	if (read->has_whole_rows)
		slrq_remember_row(read->table, read->shape, &read->identity, batch->data + start, batch->cursor - start);
}

bool
slrq_read_next(SlrqRead *read, ScanDirection direction, TupleTableSlot *slot)
{
	ExecClearTuple(slot);
	if (read->batch == NULL || !(ScanDirectionIsBackward(direction) ? step_backward(read) : step_forward(read)))
		return false;
	store_row(read, slot);
	pgstat_count_heap_getnext(read->rel);
	return true;
}

const SlrqIdentity *
slrq_read_identity(SlrqRead *read)
{
	return &read->identity;
}

uint64
slrq_count_rows(SlrqRead *read)
{
	uint64 rows = 0;

	while (read->batch && step_forward(read))
	{
		rows += read->batch_rows - read->position;
		read->position = read->batch_rows;
	}
	return rows;
}

/* Returns a report with no entry. */
static StringInfo
empty_report(void)
{
	StringInfo report = makeStringInfo();

	pq_sendint32(report, 0);
	return report;
}

StringInfo
slrq_end_read(SlrqRead *read, bool report)
{
	drop_batch(read);
	if (!report)
	{
		close_at_proxy(read);
		return NULL;
	}
	if (!read->is_open)
		return empty_report();
	read->is_open = false;
	pq_sendint32(slrq_begin_request(SLRQ_REQUEST_REPORT), read->id);
	return slrq_call();
}

void
slrq_free_read(SlrqRead *read)
{
	MemoryContextDelete(read->context);
}

StringInfo
slrq_explain_read(SlrqRead *read, StringInfo search)
{
	StringInfo request;

	if (slrq_storage_is_off())
		return empty_report();
	if (read->request == NULL)
		set_up(read);
	request = slrq_begin_table_request(SLRQ_REQUEST_EXPLAIN, read->table);
	appendBinaryStringInfo(request, read->request->data, read->request->len);
	if (search)
		appendBinaryStringInfo(request, search->data, search->len);
	return slrq_call();
}
