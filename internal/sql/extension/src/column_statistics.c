/*-------------------------------------------------------------------------
 *
 * column_statistics.c
 *	  One column's statistics, in the form of a row of pg_statistic.
 *
 * The row only ever exists in memory.  The proxy's package statistics
 * documents the fields of the message.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/table.h"
#include "catalog/pg_collation.h"
#include "catalog/pg_statistic.h"
#include "libpq/pqformat.h"
#include "utils/array.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "planner.h"

/* The proxy sends far fewer values in one list. */
#define MAX_VALUES 10000

/* A row of pg_statistic that is being filled. */
typedef struct StatisticsRow
{
	Datum values[Natts_pg_statistic];
	bool nulls[Natts_pg_statistic];
	int slots;
} StatisticsRow;

static int
get_count(StringInfo message)
{
	uint32 count = pq_getmsgint(message, 4);

	if (count > MAX_VALUES)
		ereport(ERROR, errcode(ERRCODE_PROTOCOL_VIOLATION), errmsg("the proxy sent malformed statistics"));
	return count;
}

/* Reads a list of values that are not NULL, and returns NULL if it is empty. */
static ArrayType *
get_values(StringInfo message, TypeCacheEntry *type)
{
	int count = get_count(message);
	Datum *values = palloc(count * sizeof(Datum));
	SlrqCodec *codec;

	if (count == 0)
		return NULL;
	codec = slrq_make_codec(type->type_id, false);
	for (int i = 0; i < count; i++)
	{
		bool isnull;

		values[i] = slrq_get_value(message, codec, &isnull);
		if (isnull)
			ereport(ERROR, errcode(ERRCODE_PROTOCOL_VIOLATION), errmsg("the proxy sent malformed statistics"));
	}
	return construct_array(values, count, type->type_id, type->typlen, type->typbyval, type->typalign);
}

static ArrayType *
get_frequencies(StringInfo message, int count)
{
	Datum *frequencies = palloc(count * sizeof(Datum));

	for (int i = 0; i < count; i++)
		frequencies[i] = Float4GetDatum(pq_getmsgfloat8(message));
	return construct_array(frequencies, count, FLOAT4OID, sizeof(float4), true, TYPALIGN_INT);
}

static void
add_slot(StatisticsRow *row, int kind, Oid operator, Oid collation, ArrayType *values, ArrayType *numbers)
{
	int slot = row->slots;

	row->values[Anum_pg_statistic_stakind1 - 1 + slot] = Int16GetDatum(kind);
	row->values[Anum_pg_statistic_staop1 - 1 + slot] = ObjectIdGetDatum(operator);
	row->values[Anum_pg_statistic_stacoll1 - 1 + slot] = ObjectIdGetDatum(collation);
	row->values[Anum_pg_statistic_stavalues1 - 1 + slot] = PointerGetDatum(values);
	row->nulls[Anum_pg_statistic_stavalues1 - 1 + slot] = false;
	row->values[Anum_pg_statistic_stanumbers1 - 1 + slot] = PointerGetDatum(numbers);
	row->nulls[Anum_pg_statistic_stanumbers1 - 1 + slot] = numbers == NULL;
	row->slots++;
}

/* Reads the most common values and the histogram. */
static void
get_distribution(StringInfo message, Form_pg_attribute column, StatisticsRow *row)
{
	TypeCacheEntry *type = lookup_type_cache(getBaseType(column->atttypid), TYPECACHE_EQ_OPR | TYPECACHE_LT_OPR);
	ArrayType *common = get_values(message, type);
	ArrayType *histogram;
	Oid sorted_by = column->attcollation;

	if (common != NULL)
		add_slot(row, STATISTIC_KIND_MCV, type->eq_opr, column->attcollation, common,
				 get_frequencies(message, ARR_DIMS(common)[0]));

	/* The proxy sorts text by its bytes. */
	if (OidIsValid(sorted_by) && !slrq_collation_orders_bytes(sorted_by))
		sorted_by = C_COLLATION_OID;
	histogram = get_values(message, type);
	if (histogram != NULL)
		add_slot(row, STATISTIC_KIND_HISTOGRAM, type->lt_opr, sorted_by, histogram, NULL);
}

/* Reads the proxy's reply, and returns NULL if the column has no statistics. */
HeapTuple
slrq_get_column_statistics(StringInfo message, Relation rel, AttrNumber attnum)
{
	StatisticsRow row = {0};
	Relation catalog;
	HeapTuple tuple;

	if (pq_getmsgbyte(message) == 0)
		return NULL;
	for (int slot = 0; slot < STATISTIC_NUM_SLOTS; slot++)
	{
		row.nulls[Anum_pg_statistic_stanumbers1 - 1 + slot] = true;
		row.nulls[Anum_pg_statistic_stavalues1 - 1 + slot] = true;
	}
	row.values[Anum_pg_statistic_starelid - 1] = ObjectIdGetDatum(RelationGetRelid(rel));
	row.values[Anum_pg_statistic_staattnum - 1] = Int16GetDatum(attnum);
	row.values[Anum_pg_statistic_stanullfrac - 1] = Float4GetDatum(pq_getmsgfloat8(message));
	row.values[Anum_pg_statistic_stawidth - 1] = Int32GetDatum(pq_getmsgint(message, 4));
	row.values[Anum_pg_statistic_stadistinct - 1] = Float4GetDatum(pq_getmsgfloat8(message));
	get_distribution(message, TupleDescAttr(RelationGetDescr(rel), attnum - 1), &row);

	catalog = table_open(StatisticRelationId, AccessShareLock);
	tuple = heap_form_tuple(RelationGetDescr(catalog), row.values, row.nulls);
	table_close(catalog, AccessShareLock);
	return tuple;
}
