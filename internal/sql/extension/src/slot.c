/*-------------------------------------------------------------------------
 *
 * slot.c
 *	  The tuple slots of encrypted tables.
 *
 * They are virtual slots that also have the system columns.  Foreign keys and
 * ON CONFLICT look at xmin to learn whether this transaction wrote a row, and
 * clients test xmax to tell an upsert's update from its insert.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/sysattr.h"
#include "access/xact.h"

#include "core.h"

typedef struct SlrqSlot
{
	VirtualTupleTableSlot base;
	SlrqIdentity identity; /* counts only while the slot's TID is valid */
} SlrqSlot;

static TupleTableSlotOps slot_ops;

static const SlrqIdentity *
identity_of(TupleTableSlot *slot)
{
	static const SlrqIdentity none = {0};

	return ItemPointerIsValid(&slot->tts_tid) ? &((SlrqSlot *) slot)->identity : &none;
}

static Datum
get_system_column(TupleTableSlot *slot, int attnum, bool *isnull)
{
	*isnull = false;
	if (attnum == MinTransactionIdAttributeNumber)
		return TransactionIdGetDatum(identity_of(slot)->xmin);
	if (attnum == MaxTransactionIdAttributeNumber)
		return TransactionIdGetDatum(identity_of(slot)->xmax);
	return CommandIdGetDatum(identity_of(slot)->cmin);
}

#if SLOTS_KNOW_THEIR_TRANSACTION
static bool
is_from_current_transaction(TupleTableSlot *slot)
{
	return TransactionIdIsCurrentTransactionId(identity_of(slot)->xmin);
}
#endif

static void
copy_slot(TupleTableSlot *to, TupleTableSlot *from)
{
	TTSOpsVirtual.copyslot(to, from);
	if (from->tts_ops == &slot_ops)
	{
		to->tts_tid = from->tts_tid;
		((SlrqSlot *) to)->identity = ((SlrqSlot *) from)->identity;
	}
}

/* A trigger gets its rows as heap tuples, and can read their ctid and tableoid. */
static HeapTuple
copy_heap_tuple(TupleTableSlot *slot)
{
	HeapTuple tuple = TTSOpsVirtual.copy_heap_tuple(slot);

	tuple->t_self = slot->tts_tid;
	tuple->t_tableOid = slot->tts_tableOid;
	return tuple;
}

const TupleTableSlotOps *
slrq_slot_ops(void)
{
	if (slot_ops.base_slot_size == 0)
	{
		slot_ops = TTSOpsVirtual;
		slot_ops.base_slot_size = sizeof(SlrqSlot);
		slot_ops.getsysattr = get_system_column;
		slot_ops.copyslot = copy_slot;
		slot_ops.copy_heap_tuple = copy_heap_tuple;
#if SLOTS_KNOW_THEIR_TRANSACTION
		slot_ops.is_current_xact_tuple = is_from_current_transaction;
#endif
	}
	return &slot_ops;
}

/* CREATE TABLE AS, for one, inserts from a slot of another kind, which takes only the TID. */
void
slrq_set_identity(TupleTableSlot *slot, Relation rel, const SlrqIdentity *identity)
{
	slot->tts_tid = identity->tid;
	slot->tts_tableOid = RelationGetRelid(rel);
	if (slot->tts_ops == &slot_ops)
		((SlrqSlot *) slot)->identity = *identity;
}
