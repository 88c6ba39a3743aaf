/*-------------------------------------------------------------------------
 *
 * value.h
 *	  What value.c and container.c share.
 *
 *-------------------------------------------------------------------------
 */
#ifndef SLRQ_VALUE_H
#define SLRQ_VALUE_H

#include "utils/typcache.h"

#include "core.h"

typedef enum SlrqCodecKind
{
	SLRQ_CODEC_WORD,	/* a value that is passed by value, big-endian */
	SLRQ_CODEC_VARLENA, /* the bytes after the header */
	SLRQ_CODEC_FIXED,	/* the bytes of a value of fixed length */
	SLRQ_CODEC_NAME,
	SLRQ_CODEC_NUMERIC,
	SLRQ_CODEC_BINARY, /* the type's send and receive functions */
	SLRQ_CODEC_ENUM,
	SLRQ_CODEC_ARRAY,
	SLRQ_CODEC_COMPOSITE,
	SLRQ_CODEC_RANGE,
	SLRQ_CODEC_MULTIRANGE
} SlrqCodecKind;

typedef struct SlrqLabel
{
	Oid oid;
	NameData name;
} SlrqLabel;

struct SlrqCodec
{
	SlrqCodecKind kind;
	Oid type; /* behind any domain */
	int16 length;
	bool by_value;
	char align;

	/* for SLRQ_CODEC_BINARY and SLRQ_CODEC_NUMERIC */
	FmgrInfo send;
	FmgrInfo receive;
	Oid receive_parameter;
	bool is_fragile; /* a value may not read back, or may hold text */

	/* for SLRQ_CODEC_ENUM, sorted by name */
	int nlabels;
	SlrqLabel *labels;

	/* for an array's elements, a range's bounds, or a multirange's ranges */
	Oid element_type;
	SlrqCodec *element;

	/* for SLRQ_CODEC_RANGE; the entry outlives a dropped type */
	struct TypeCacheEntry *range;

	/* for SLRQ_CODEC_COMPOSITE */
	TupleDesc desc;
	SlrqCodec **fields; /* NULL for a dropped field */
};

/* value.c */

/* These write and read a value that is not NULL, without its length. */
extern void slrq_encode(StringInfo out, SlrqCodec *codec, Datum value);
extern Datum slrq_decode(SlrqCodec *codec, const char *data, int length);
extern void slrq_report_bad_value(SlrqCodec *codec);

/* container.c */

/* Completes the codec of a type whose values hold OIDs, and reports whether it is one. */
extern bool slrq_init_container_codec(SlrqCodec *codec, bool legacy);
extern void slrq_encode_container(StringInfo out, SlrqCodec *codec, Datum value);
extern Datum slrq_decode_container(SlrqCodec *codec, StringInfo in);

#endif /* SLRQ_VALUE_H */
