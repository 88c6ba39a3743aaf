/*-------------------------------------------------------------------------
 *
 * describe.c
 *	  Describes a table's columns and indexes to the proxy.
 *
 * The proxy's layout.Description has the same fields.  Its reply says what
 * the engine must send for each index, which makes up the table's shape.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/hash.h"
#include "access/nbtree.h"
#include "access/sysattr.h"
#include "catalog/index.h"
#include "catalog/pg_am.h"
#include "catalog/pg_type.h"
#include "executor/executor.h"
#include "libpq/pqformat.h"
#include "nodes/nodeFuncs.h"
#include "utils/builtins.h"
#include "utils/catcache.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/syscache.h"
#include "catalog/pg_amop.h"

#include "value.h"

/* These are the values of the proxy's layout.Equality. */
typedef enum Equality
{
	NO_EQUALITY,
	STANDARD_EQUALITY,
	CUSTOM_EQUALITY
} Equality;

void
slrq_put_missing_value(StringInfo message, TupleDesc desc, AttrNumber attnum)
{
	Form_pg_attribute column = TupleDescAttr(desc, attnum - 1);
	bool isnull = true;
	Datum value = (Datum) 0;

	if (!column->attisdropped && column->atthasmissing)
		value = getmissingattr(desc, attnum, &isnull);
	slrq_put_value(message, isnull ? NULL : slrq_make_codec(column->atttypid, false), value, isnull);
}

/* Reports whether a type's hashes are the same in every engine.  An enum's hash is of its OID. */
static bool
has_portable_hash(SlrqCodec *codec)
{
	if (codec->kind == SLRQ_CODEC_ENUM || codec->kind == SLRQ_CODEC_COMPOSITE)
		return false;
	if (codec->element)
		return has_portable_hash(codec->element) &&
			   OidIsValid(lookup_type_cache(codec->element->type, TYPECACHE_HASH_EXTENDED_PROC)->hash_extended_proc);
	return true;
}

/* Returns a 64-bit hash function under which the values that an operator calls equal are equal. */
static Oid
find_hash_function(Oid operator)
{
	CatCList *list = SearchSysCacheList1(AMOPOPID, ObjectIdGetDatum(operator));
	Oid function = InvalidOid;

	for (int i = 0; i < list->n_members && !OidIsValid(function); i++)
	{
		Form_pg_amop member = (Form_pg_amop) GETSTRUCT(&list->members[i]->tuple);

		if (member->amopmethod == HASH_AM_OID && member->amoplefttype == member->amoprighttype)
			function = get_opfamily_proc(member->amopfamily, member->amoplefttype, member->amoplefttype, HASHEXTENDED_PROC);
	}
	ReleaseCatCacheList(list);
	return function;
}

/* Returns the operator by which a constraint compares a part, or InvalidOid for a plain index. */
static Oid
constraint_operator(Relation index, IndexInfo *info, int part)
{
	if (info->ii_ExclusionOps)
		return info->ii_ExclusionOps[part];
	if (!info->ii_Unique || index->rd_rel->relam != BTREE_AM_OID)
		return InvalidOid;
	return get_opfamily_member(index->rd_opfamily[part], index->rd_opcintype[part], index->rd_opcintype[part], BTEqualStrategyNumber);
}

static void
describe_part(StringInfo message, SlrqPart *part, AttrNumber attnum, Oid operator)
{
	Equality equality = NO_EQUALITY;
	char *hasher = NULL;

	part->codec = slrq_make_codec(part->type, false);
	if (OidIsValid(operator))
	{
		bool deterministic = !OidIsValid(part->collation) || get_collation_isdeterministic(part->collation);

		if (has_portable_hash(part->codec))
			part->hash_function = find_hash_function(operator);
		if (deterministic && operator== lookup_type_cache(part->codec->type, TYPECACHE_EQ_OPR)->eq_opr)
			equality = STANDARD_EQUALITY;
		else if (OidIsValid(part->hash_function))
			equality = CUSTOM_EQUALITY;
		if (OidIsValid(part->hash_function))
			hasher = psprintf("%s %s", get_func_name(part->hash_function), deterministic ? "" : get_collation_name(part->collation));
	}
	pq_sendint16(message, attnum);
	pq_sendint32(message, part->codec->kind == SLRQ_CODEC_ENUM ? ANYENUMOID : part->codec->type);
	pq_sendbyte(message, equality);
	slrq_put_string(message, hasher);
}

static void
describe_index(StringInfo message, SlrqIndex *described, Relation rel, Relation index, bool built, bool rebuilt)
{
	IndexInfo *info = BuildIndexInfo(index);
	ListCell *expression = list_head(info->ii_Expressions);
	Oid method = index->rd_rel->relam;

	described->oid = RelationGetRelid(index);
	described->info = info;
	described->nparts = info->ii_NumIndexKeyAttrs;
	described->parts = palloc0(described->nparts * sizeof(SlrqPart));

	pq_sendint32(message, described->oid);
	slrq_put_string(message, RelationGetRelationName(index));
	pq_sendbyte(message, info->ii_Unique);
	pq_sendbyte(message, info->ii_ExclusionOps != NULL);
	pq_sendbyte(message, !index->rd_index->indimmediate);
	pq_sendbyte(message, info->ii_NullsNotDistinct);
	pq_sendbyte(message, info->ii_Predicate != NIL);
	pq_sendbyte(message, method == BTREE_AM_OID || method == HASH_AM_OID || method == BRIN_AM_OID);
	pq_sendbyte(message, built);
	pq_sendbyte(message, rebuilt);
	pq_sendint32(message, described->nparts);
	for (int i = 0; i < described->nparts; i++)
	{
		SlrqPart *part = &described->parts[i];
		AttrNumber attnum = info->ii_IndexAttrNumbers[i];

		if (attnum > 0)
			part->type = TupleDescAttr(RelationGetDescr(rel), attnum - 1)->atttypid;
		else
		{
			part->type = exprType(lfirst(expression));
			expression = lnext(info->ii_Expressions, expression);
		}
		part->collation = index->rd_indcollation[i];
		describe_part(message, part, attnum, constraint_operator(index, info, i));
	}
}

static void
describe_indexes(StringInfo message, SlrqShape *shape, Relation rel, List *built, List *rebuilt)
{
	List *oids = RelationGetIndexList(rel);
	StringInfoData described;
	ListCell *cell;

	initStringInfo(&described);
	shape->indexes = palloc0(list_length(oids) * sizeof(SlrqIndex));
	foreach(cell, oids)
	{
		Oid oid = lfirst_oid(cell);
		Relation index = index_open(oid, AccessShareLock);

		if (index->rd_index->indisready || list_member_oid(built, oid))
			describe_index(&described, &shape->indexes[shape->nindexes++], rel, index,
						   list_member_oid(built, oid), list_member_oid(rebuilt, oid));
		index_close(index, AccessShareLock);
	}
	pq_sendint32(message, shape->nindexes);
	appendBinaryStringInfo(message, described.data, described.len);
}

static void
describe_columns(StringInfo message, Relation rel)
{
	TupleDesc desc = RelationGetDescr(rel);
	Bitmapset *referenced = RelationGetIndexAttrBitmap(rel, INDEX_ATTR_BITMAP_KEY);

	pq_sendint32(message, desc->natts);
	for (int i = 0; i < desc->natts; i++)
	{
		Form_pg_attribute column = TupleDescAttr(desc, i);

		pq_sendbyte(message, column->attisdropped);
		pq_sendint32(message, column->attisdropped ? InvalidOid : getBaseType(column->atttypid));
		pq_sendbyte(message, !column->attisdropped && bms_is_member(i + 1 - FirstLowInvalidHeapAttributeNumber, referenced));
		slrq_put_missing_value(message, desc, i + 1);
	}
}

static SlrqRegistration *
registration_of(Relation rel, SlrqTable *table)
{
	static SlrqRegistration none;
	SlrqRegistration *registration;

	if (table->is_new)
		return &none;
	registration = slrq_find_registration(RelationGetRelid(rel));
	if (registration == NULL)
		ereport(ERROR,
				errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("encrypted table \"%s\" has no rows at the DSP that this engine knows of", RelationGetRelationName(rel)),
				errhint("If the engine has just been restored, wait for the proxy to match its tables with the DSP's."));
	return registration;
}

static void
apply_reply(SlrqShape *shape, Relation rel, StringInfo reply)
{
	TupleDesc desc = RelationGetDescr(rel);

	shape->natts = desc->natts;
	shape->legacy = palloc(desc->natts * sizeof(bool));
	shape->types = palloc0(desc->natts * sizeof(Oid));
	shape->codecs = palloc0(desc->natts * sizeof(SlrqCodec *));
	for (int i = 0; i < shape->natts; i++)
	{
		shape->legacy[i] = pq_getmsgbyte(reply) != 0;
		if (TupleDescAttr(desc, i)->attisdropped)
			continue;
		shape->types[i] = TupleDescAttr(desc, i)->atttypid;
		shape->codecs[i] = slrq_make_codec(shape->types[i], shape->legacy[i]);
		shape->has_row_types |= slrq_codec_has_row_type(shape->codecs[i]);
	}
	for (int i = 0; i < shape->nindexes; i++)
	{
		SlrqIndex *index = &shape->indexes[i];

		index->checked_by_proxy = pq_getmsgbyte(reply) != 0;
		index->has_engine_key = pq_getmsgbyte(reply) != 0;
		shape->has_checked_keys |= index->checked_by_proxy;
		shape->has_engine_keys |= index->has_engine_key;
		for (int j = 0; j < index->nparts; j++)
		{
			SlrqPart *part = &index->parts[j];

			part->form = pq_getmsgbyte(reply);
			if (part->form > SLRQ_PART_AS_HASH)
				elog(ERROR, "the proxy has asked for a key in an unknown form");
			if (part->form == SLRQ_PART_AS_HASH)
				fmgr_info(part->hash_function, &part->hasher);
		}
	}
	pq_getmsgend(reply);
}

/* A read that is under way may still use an earlier shape, so a shape lasts for the transaction. */
SlrqShape *
slrq_describe_table(Relation rel, SlrqTable *table, List *built, List *rebuilt)
{
	MemoryContext old = MemoryContextSwitchTo(TopTransactionContext);
	SlrqShape *shape = palloc0(sizeof(SlrqShape));
	SlrqRegistration *registration = registration_of(rel, table);
	StringInfoData message;

	initStringInfo(&message);
	pq_sendint32(&message, table->handle);
	slrq_put_string(&message, registration->table_id);
	slrq_put_string(&message, quote_qualified_identifier(get_namespace_name_or_temp(RelationGetNamespace(rel)), RelationGetRelationName(rel)));
	pq_sendbyte(&message, slrq_is_oblivious(rel));
	slrq_put_string(&message, registration->meta);
	slrq_put_string(&message, registration->definition);
	describe_columns(&message, rel);
	describe_indexes(&message, shape, rel, built, rebuilt);

	appendBinaryStringInfo(slrq_begin_request(SLRQ_REQUEST_OPEN), message.data, message.len);
	pfree(message.data);
	apply_reply(shape, rel, slrq_call());
	MemoryContextSwitchTo(old);
	return shape;
}
