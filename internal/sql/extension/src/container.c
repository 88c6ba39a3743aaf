/*-------------------------------------------------------------------------
 *
 * container.c
 *	  The stored form of the types whose values hold OIDs: enums, arrays,
 *	  composite types, and users' ranges and multiranges.
 *
 * An enum is stored as its label, and an array in PostgreSQL's binary format.
 * A composite value is the values of its fields, and a field that it lacks is
 * NULL.  A codec keeps the labels and fields as they were when it was made.
 * So it can still read a table's rows after ALTER TYPE has changed them, which
 * is how utility commands store those rows anew.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/transam.h"
#include "catalog/pg_enum.h"
#include "catalog/pg_type.h"
#include "funcapi.h"
#include "libpq/pqformat.h"
#include "miscadmin.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/catcache.h"
#include "utils/lsyscache.h"
#include "utils/multirangetypes.h"
#include "utils/rangetypes.h"
#include "utils/syscache.h"

#include "value.h"

static int
compare_labels(const void *a, const void *b)
{
	return strcmp(NameStr(((const SlrqLabel *) a)->name), NameStr(((const SlrqLabel *) b)->name));
}

static void
init_enum(SlrqCodec *codec)
{
	CatCList *list = SearchSysCacheList1(ENUMTYPOIDNAME, ObjectIdGetDatum(codec->type));

	codec->kind = SLRQ_CODEC_ENUM;
	codec->nlabels = list->n_members;
	codec->labels = palloc(list->n_members * sizeof(SlrqLabel));
	for (int i = 0; i < list->n_members; i++)
	{
		Form_pg_enum label = (Form_pg_enum) GETSTRUCT(&list->members[i]->tuple);

		codec->labels[i] = (SlrqLabel){label->oid, label->enumlabel};
	}
	ReleaseCatCacheList(list);
	qsort(codec->labels, codec->nlabels, sizeof(SlrqLabel), compare_labels);
}

static void
init_composite(SlrqCodec *codec)
{
	codec->kind = SLRQ_CODEC_COMPOSITE;
	codec->desc = lookup_rowtype_tupdesc_copy(codec->type, -1);
	codec->fields = palloc0(codec->desc->natts * sizeof(SlrqCodec *));
	for (int i = 0; i < codec->desc->natts; i++)
	{
		Form_pg_attribute field = TupleDescAttr(codec->desc, i);

		if (!field->attisdropped)
			codec->fields[i] = slrq_make_codec(field->atttypid, false);
	}
}

bool
slrq_init_container_codec(SlrqCodec *codec, bool legacy)
{
	char category = get_typtype(codec->type);
	Oid element = get_element_type(codec->type);

	/* A built-in type's OID is the same in every engine. */
	bool has_own_oid = codec->type >= FirstGenbkiObjectId && !legacy;

	if (category == TYPTYPE_ENUM)
		init_enum(codec);
	else if (category == TYPTYPE_COMPOSITE)
		init_composite(codec);
	else if (OidIsValid(element) && get_array_type(element) == codec->type)
	{
		codec->kind = SLRQ_CODEC_ARRAY;
		codec->element_type = element;
	}
	else if (category == TYPTYPE_RANGE && has_own_oid)
	{
		codec->kind = SLRQ_CODEC_RANGE;
		codec->range = lookup_type_cache(codec->type, TYPECACHE_RANGE_INFO);
		codec->element_type = get_range_subtype(codec->type);
	}
	else if (category == TYPTYPE_MULTIRANGE && has_own_oid)
	{
		codec->kind = SLRQ_CODEC_MULTIRANGE;
		codec->element_type = get_multirange_range(codec->type);
	}
	else
		return false;
	if (OidIsValid(codec->element_type))
		codec->element = slrq_make_codec(codec->element_type, legacy);
	return true;
}

static void
encode_enum(StringInfo out, Datum value)
{
	HeapTuple tuple = SearchSysCache1(ENUMOID, value);

	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "cache lookup failed for enum value %u", DatumGetObjectId(value));
	appendStringInfoString(out, NameStr(((Form_pg_enum) GETSTRUCT(tuple))->enumlabel));
	ReleaseSysCache(tuple);
}

static Datum
decode_enum(SlrqCodec *codec, StringInfo in)
{
	SlrqLabel wanted = {0};
	SlrqLabel *known;

	if (in->len >= NAMEDATALEN)
		slrq_report_bad_value(codec);
	memcpy(NameStr(wanted.name), in->data, in->len);
	known = bsearch(&wanted, codec->labels, codec->nlabels, sizeof(SlrqLabel), compare_labels);
	if (known)
		return ObjectIdGetDatum(known->oid);

	/* The label may have been added since the codec was made. */
	wanted.oid = GetSysCacheOid2(ENUMTYPOIDNAME, Anum_pg_enum_oid, ObjectIdGetDatum(codec->type), NameGetDatum(&wanted.name));
	if (!OidIsValid(wanted.oid))
		slrq_report_bad_value(codec);
	return ObjectIdGetDatum(wanted.oid);
}

static void
encode_array(StringInfo out, SlrqCodec *codec, Datum value)
{
	ArrayType *array = DatumGetArrayTypeP(value);
	SlrqCodec *element = codec->element;
	Datum *values;
	bool *isnull;
	int count;

	pq_sendint32(out, ARR_NDIM(array));
	pq_sendint32(out, ARR_HASNULL(array));
	pq_sendint32(out, ARR_ELEMTYPE(array));
	for (int i = 0; i < ARR_NDIM(array); i++)
	{
		pq_sendint32(out, ARR_DIMS(array)[i]);
		pq_sendint32(out, ARR_LBOUND(array)[i]);
	}
	deconstruct_array(array, ARR_ELEMTYPE(array), element->length, element->by_value, element->align, &values, &isnull, &count);
	for (int i = 0; i < count; i++)
	{
		int start = out->len;
		uint32 length;

		pq_sendint32(out, -1);
		if (isnull[i])
			continue;
		slrq_encode(out, element, values[i]);
		length = pg_hton32(out->len - start - sizeof(length));
		memcpy(out->data + start, &length, sizeof(length));
	}
}

static Datum
decode_array(SlrqCodec *codec, StringInfo in)
{
	SlrqCodec *element = codec->element;
	uint32 ndims = pq_getmsgint(in, 4);
	int dims[MAXDIM] = {0};
	int lower_bounds[MAXDIM] = {0};
	int count;
	Datum *values;
	bool *isnull;

	/* Skip the flag for NULLs, and the element type's OID in the engine that wrote it. */
	pq_getmsgbytes(in, 8);
	if (ndims > MAXDIM)
		slrq_report_bad_value(codec);
	for (uint32 i = 0; i < ndims; i++)
	{
		dims[i] = pq_getmsgint(in, 4);
		lower_bounds[i] = pq_getmsgint(in, 4);
	}
	count = ArrayGetNItems(ndims, dims);
	if (count > in->len / 4)
		slrq_report_bad_value(codec);
	values = palloc0(count * sizeof(Datum));
	isnull = palloc(count * sizeof(bool));
	for (int i = 0; i < count; i++)
	{
		int length = pq_getmsgint(in, 4);

		isnull[i] = length == -1;
		if (!isnull[i])
			values[i] = slrq_decode(element, pq_getmsgbytes(in, length), length);
	}
	return PointerGetDatum(construct_md_array(values, isnull, ndims, dims, lower_bounds, codec->element_type,
											  element->length, element->by_value, element->align));
}

static void
encode_composite(StringInfo out, SlrqCodec *codec, Datum value)
{
	HeapTupleHeader header = DatumGetHeapTupleHeader(value);
	HeapTupleData tuple = {.t_len = HeapTupleHeaderGetDatumLength(header), .t_data = header};
	Datum *values = palloc(codec->desc->natts * sizeof(Datum));
	bool *isnull = palloc(codec->desc->natts * sizeof(bool));

	if ((int) HeapTupleHeaderGetNatts(header) > codec->desc->natts)
		ereport(ERROR,
				errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
				errmsg("type %s was altered while a row was being written", format_type_be(codec->type)));
	heap_deform_tuple(&tuple, codec->desc, values, isnull);
	for (int i = 0; i < codec->desc->natts; i++)
	{
		if (codec->fields[i])
			slrq_put_value(out, codec->fields[i], values[i], isnull[i]);
	}
}

static Datum
decode_composite(SlrqCodec *codec, StringInfo in)
{
	Datum *values = palloc0(codec->desc->natts * sizeof(Datum));
	bool *isnull = palloc(codec->desc->natts * sizeof(bool));

	for (int i = 0; i < codec->desc->natts; i++)
	{
		isnull[i] = true;
		if (codec->fields[i] && in->cursor < in->len)
			values[i] = slrq_get_value(in, codec->fields[i], &isnull[i]);
	}
	return HeapTupleHeaderGetDatum(heap_form_tuple(codec->desc, values, isnull)->t_data);
}

/* An empty range has no bytes.  Each bound of any other is a flag for inclusive, and a value or NULL. */
static void
encode_range(StringInfo out, SlrqCodec *codec, Datum value)
{
	RangeBound bounds[2];
	bool empty;

	range_deserialize(codec->range, DatumGetRangeTypeP(value), &bounds[0], &bounds[1], &empty);
	for (int i = 0; i < 2 && !empty; i++)
	{
		pq_sendbyte(out, bounds[i].inclusive);
		slrq_put_value(out, codec->element, bounds[i].val, bounds[i].infinite);
	}
}

static Datum
decode_range(SlrqCodec *codec, StringInfo in)
{
	RangeBound bounds[2] = {{.lower = true}, {.lower = false}};
	bool empty = in->len == 0;

	for (int i = 0; i < 2 && !empty; i++)
	{
		bounds[i].inclusive = pq_getmsgbyte(in) != 0;
		bounds[i].val = slrq_get_value(in, codec->element, &bounds[i].infinite);
	}
	return RangeTypePGetDatum(range_serialize(codec->range, &bounds[0], &bounds[1], empty NO_SOFT_ERRORS));
}

static void
encode_multirange(StringInfo out, SlrqCodec *codec, Datum value)
{
	int32 count;
	RangeType **ranges;

	multirange_deserialize(codec->element->range, DatumGetMultirangeTypeP(value), &count, &ranges);
	for (int i = 0; i < count; i++)
		slrq_put_value(out, codec->element, RangeTypePGetDatum(ranges[i]), false);
}

static Datum
decode_multirange(SlrqCodec *codec, StringInfo in)
{
	RangeType **ranges = palloc(in->len * sizeof(RangeType *));
	int count = 0;

	while (in->cursor < in->len)
	{
		bool isnull;
		Datum range = slrq_get_value(in, codec->element, &isnull);

		if (isnull)
			slrq_report_bad_value(codec);
		ranges[count++] = DatumGetRangeTypeP(range);
	}
	return MultirangeTypePGetDatum(make_multirange(codec->type, codec->element->range, count, ranges));
}

void
slrq_encode_container(StringInfo out, SlrqCodec *codec, Datum value)
{
	check_stack_depth();
	if (codec->kind == SLRQ_CODEC_ENUM)
		encode_enum(out, value);
	else if (codec->kind == SLRQ_CODEC_ARRAY)
		encode_array(out, codec, value);
	else if (codec->kind == SLRQ_CODEC_COMPOSITE)
		encode_composite(out, codec, value);
	else if (codec->kind == SLRQ_CODEC_RANGE)
		encode_range(out, codec, value);
	else
		encode_multirange(out, codec, value);
}

Datum
slrq_decode_container(SlrqCodec *codec, StringInfo in)
{
	Datum value;

	check_stack_depth();
	if (codec->kind == SLRQ_CODEC_ENUM)
		return decode_enum(codec, in);
	if (codec->kind == SLRQ_CODEC_ARRAY)
		value = decode_array(codec, in);
	else if (codec->kind == SLRQ_CODEC_COMPOSITE)
		value = decode_composite(codec, in);
	else if (codec->kind == SLRQ_CODEC_RANGE)
		value = decode_range(codec, in);
	else
		value = decode_multirange(codec, in);
	if (in->cursor != in->len)
		slrq_report_bad_value(codec);
	return value;
}
