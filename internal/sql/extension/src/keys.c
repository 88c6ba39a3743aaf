/*-------------------------------------------------------------------------
 *
 * keys.c
 *	  Computes the keys of an index for the proxy.
 *
 * The proxy derives most keys from a row's values by itself.  It cannot do so
 * if a constraint has expressions or a predicate, or compares a type that the
 * proxy does not know.  Such an index has an engine key: the engine sends its
 * parts with each row, as values or as hashes.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "catalog/index.h"
#include "executor/executor.h"
#include "libpq/pqformat.h"
#include "utils/memutils.h"

#include "core.h"

/* The proxy's package access has the same values. */
#define KEY_NOT_SENT 0
#define KEY_EXCLUDED 1
#define KEY_PARTS_SENT 2

SlrqIndex *
slrq_find_index(SlrqShape *shape, Oid oid)
{
	for (int i = 0; i < shape->nindexes; i++)
	{
		if (shape->indexes[i].oid == oid)
			return &shape->indexes[i];
	}
	return NULL;
}

/* The values last until the next call for the same shape. */
bool
slrq_form_key(SlrqShape *shape, SlrqIndex *index, TupleTableSlot *slot, Datum *values, bool *isnull)
{
	ExprContext *context;

	if (shape->estate == NULL)
	{
		MemoryContext old = MemoryContextSwitchTo(TopTransactionContext);

		shape->estate = CreateExecutorState();
		MemoryContextSwitchTo(old);
	}
	ResetPerTupleExprContext(shape->estate);
	context = GetPerTupleExprContext(shape->estate);
	context->ecxt_scantuple = slot;
	if (index->info->ii_Predicate != NIL && index->predicate == NULL)
		index->predicate = ExecPrepareQual(index->info->ii_Predicate, shape->estate);
	if (!ExecQual(index->predicate, context))
		return false;
	FormIndexDatum(index->info, slot, shape->estate, values, isnull);
	return true;
}

void
slrq_put_key(StringInfo message, SlrqIndex *index, const Datum *values, const bool *isnull)
{
	for (int i = 0; i < index->nparts; i++)
	{
		SlrqPart *part = &index->parts[i];

		if (part->form == SLRQ_PART_OMITTED)
			continue;
		if (part->form == SLRQ_PART_AS_VALUE || isnull[i])
			slrq_put_value(message, part->codec, values[i], isnull[i]);
		else
		{
			Datum hash = FunctionCall2Coll(&part->hasher, part->collation, values[i], Int64GetDatum(0));

			pq_sendbyte(message, sizeof(int64) + 1);
			pq_sendint64(message, DatumGetInt64(hash));
		}
	}
}

void
slrq_put_engine_keys(StringInfo message, SlrqShape *shape, TupleTableSlot *slot, Oid only)
{
	for (int i = 0; shape->has_engine_keys && i < shape->nindexes; i++)
	{
		SlrqIndex *index = &shape->indexes[i];
		Datum values[INDEX_MAX_KEYS];
		bool isnull[INDEX_MAX_KEYS];

		if (!index->has_engine_key)
			continue;
		if (OidIsValid(only) && index->oid != only)
			pq_sendbyte(message, KEY_NOT_SENT);
		else if (!slrq_form_key(shape, index, slot, values, isnull))
			pq_sendbyte(message, KEY_EXCLUDED);
		else
		{
			pq_sendbyte(message, KEY_PARTS_SENT);
			slrq_put_key(message, index, values, isnull);
		}
	}
}

/* Sends the engine keys of a row that the proxy has already. */
void
slrq_supply_keys(SlrqTable *table, TupleTableSlot *slot, Oid only)
{
	StringInfoData keys;

	initStringInfo(&keys);
	slrq_put_tid(&keys, &slot->tts_tid);
	slrq_put_engine_keys(&keys, table->shape, slot, only);
	appendBinaryStringInfo(slrq_begin_table_request(SLRQ_REQUEST_SUPPLY_KEYS, table), keys.data, keys.len);
	slrq_post();
	pfree(keys.data);
}
