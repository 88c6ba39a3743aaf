/*-------------------------------------------------------------------------
 *
 * value.c
 *	  The stored form of a column's values.
 *
 * A stored value outlives the engine that wrote it, so its form depends on no
 * setting and holds no OID.  Reading it runs no domain's CHECK.
 *
 * The types that the proxy compares are stored in PostgreSQL's binary format,
 * with text in UTF-8.  Any other base type is stored as its bytes in a heap
 * tuple, which pg_upgrade keeps the same between versions.  container.c takes
 * apart the types that hold OIDs.  A legacy column, which store format 1 or 2
 * has written, uses the binary format for all types.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/detoast.h"
#include "access/transam.h"
#include "catalog/pg_type.h"
#include "libpq/pqformat.h"
#include "mb/pg_wchar.h"
#include "miscadmin.h"
#include "port/pg_bswap.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "value.h"

/* The binary format of a numeric has four 16-bit fields, and then its digits. */
#define NUMERIC_FIELDS_SIZE 8
#define NUMERIC_SIGN_NEGATIVE 0x4000

/* These describe the short form of a numeric in a heap tuple. */
#define SHORT_NUMERIC 0x8000
#define SHORT_NUMERIC_NEGATIVE 0x2000
#define SHORT_NUMERIC_SCALE_SHIFT 7
#define SHORT_NUMERIC_WEIGHT_MASK 0x7F
#define SHORT_NUMERIC_LIMIT 64

static SlrqCodecKind
kind_of_base_type(SlrqCodec *codec, bool legacy)
{
	switch (codec->type)
	{
		case TEXTOID:
		case VARCHAROID:
		case BPCHAROID:
		case BYTEAOID:
		case JSONOID:
		case XMLOID:
			return SLRQ_CODEC_VARLENA;
		case UUIDOID:
			return SLRQ_CODEC_FIXED;
		case NAMEOID:
			return SLRQ_CODEC_NAME;
		case NUMERICOID:
			return SLRQ_CODEC_NUMERIC;
		case INTERVALOID:
		case TIMETZOID:
		case INETOID:
		case CIDROID:
		case BITOID:
		case VARBITOID:
			return SLRQ_CODEC_BINARY;
		default:
			break;
	}
	if (codec->by_value && (!legacy || codec->type < FirstGenbkiObjectId))
		return SLRQ_CODEC_WORD;
	codec->is_fragile = legacy;
	if (legacy)
		return SLRQ_CODEC_BINARY;
	if (codec->length < -1)
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("type %s is not supported on encrypted tables", format_type_be(codec->type)));
	return codec->length == -1 ? SLRQ_CODEC_VARLENA : SLRQ_CODEC_FIXED;
}

SlrqCodec *
slrq_make_codec(Oid type, bool legacy)
{
	SlrqCodec *codec = palloc0(sizeof(SlrqCodec));

	check_stack_depth();
	codec->type = getBaseType(type);
	get_typlenbyvalalign(codec->type, &codec->length, &codec->by_value, &codec->align);
	if (slrq_init_container_codec(codec, legacy))
		return codec;
	codec->kind = kind_of_base_type(codec, legacy);
	if (codec->kind == SLRQ_CODEC_BINARY || codec->kind == SLRQ_CODEC_NUMERIC)
	{
		Oid function;
		bool is_varlena;

		getTypeBinaryOutputInfo(codec->type, &function, &is_varlena);
		fmgr_info(function, &codec->send);
		getTypeBinaryInputInfo(codec->type, &function, &codec->receive_parameter);
		fmgr_info(function, &codec->receive);
	}
	return codec;
}

bool
slrq_codec_has_row_type(SlrqCodec *codec)
{
	return codec->kind == SLRQ_CODEC_COMPOSITE || (codec->element && slrq_codec_has_row_type(codec->element));
}

void
slrq_report_bad_value(SlrqCodec *codec)
{
	ereport(ERROR,
			errcode(ERRCODE_DATA_CORRUPTED),
			errmsg("a value in an encrypted table does not fit its type %s", format_type_be(codec->type)));
}

static Datum
receive_value(SlrqCodec *codec, const char *data, int length)
{
	StringInfoData copy;
	Datum value;

	initStringInfo(&copy);
	appendBinaryStringInfo(&copy, data, length);
	value = ReceiveFunctionCall(&codec->receive, &copy, codec->receive_parameter, -1);
	if (copy.cursor != copy.len)
		slrq_report_bad_value(codec);
	return value;
}

static void
send_value(StringInfo out, SlrqCodec *codec, Datum value)
{
	bytea *sent = SendFunctionCall(&codec->send, value);

	/* An empty tsquery, for one, would make its row unreadable.  Refuse it now. */
	if (codec->is_fragile && codec->type != JSONBOID)
		receive_value(codec, VARDATA(sent), VARSIZE(sent) - VARHDRSZ);
	appendBinaryStringInfo(out, VARDATA(sent), VARSIZE(sent) - VARHDRSZ);
}

/*
 * Sends a value to out, or with out NULL receives one.  The binary format has
 * its text in the client's encoding, so that is UTF-8 for the moment.
 */
static Datum
convert_binary(StringInfo out, SlrqCodec *codec, Datum value, const char *data, int length)
{
	int encoding = pg_get_client_encoding();
	volatile Datum received = (Datum) 0;

	if (!codec->is_fragile || encoding == GetDatabaseEncoding())
	{
		if (out == NULL)
			return receive_value(codec, data, length);
		send_value(out, codec, value);
		return value;
	}
	SetClientEncoding(GetDatabaseEncoding());
	PG_TRY();
	{
		received = convert_binary(out, codec, value, data, length);
	}
	PG_FINALLY();
	{
		SetClientEncoding(encoding);
	}
	PG_END_TRY();
	return received;
}

static void
report_large_row(void)
{
	ereport(ERROR,
			errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
			errmsg("a row of an encrypted table may have %d bytes", SLRQ_MAX_ROW_SIZE));
}

static void
encode_word(StringInfo out, int length, Datum value)
{
	switch (length)
	{
		case 1:
			pq_sendint8(out, DatumGetChar(value));
			break;
		case 2:
			pq_sendint16(out, DatumGetInt16(value));
			break;
		case 4:
			pq_sendint32(out, DatumGetInt32(value));
			break;
		default:
			pq_sendint64(out, DatumGetInt64(value));
			break;
	}
}

void
slrq_encode(StringInfo out, SlrqCodec *codec, Datum value)
{
	struct varlena *plain;

	/* The size is known before a large value is fetched or decompressed. */
	if (codec->length == -1 && toast_raw_datum_size(value) > SLRQ_MAX_ROW_SIZE)
		report_large_row();
	switch (codec->kind)
	{
		case SLRQ_CODEC_WORD:
			encode_word(out, codec->length, value);
			break;
		case SLRQ_CODEC_VARLENA:
			plain = PG_DETOAST_DATUM_PACKED(value);
			appendBinaryStringInfo(out, VARDATA_ANY(plain), VARSIZE_ANY_EXHDR(plain));
			break;
		case SLRQ_CODEC_FIXED:
			appendBinaryStringInfo(out, DatumGetPointer(value), codec->length);
			break;
		case SLRQ_CODEC_NAME:
			appendStringInfoString(out, NameStr(*DatumGetName(value)));
			break;
		case SLRQ_CODEC_NUMERIC:
		case SLRQ_CODEC_BINARY:
			convert_binary(out, codec, value, NULL, 0);
			break;
		default:
			slrq_encode_container(out, codec, value);
			break;
	}
}

static inline uint16
read_uint16(const char *data)
{
	uint16 word;

	memcpy(&word, data, sizeof(word));
	return pg_ntoh16(word);
}

static inline Datum
decode_word(const char *data, int length)
{
	uint32 half;
	uint64 whole;

	switch (length)
	{
		case 1:
			return CharGetDatum(data[0]);
		case 2:
			return Int16GetDatum((int16) read_uint16(data));
		case 4:
			memcpy(&half, data, sizeof(half));
			return Int32GetDatum((int32) pg_ntoh32(half));
		default:
			memcpy(&whole, data, sizeof(whole));
			return Int64GetDatum((int64) pg_ntoh64(whole));
	}
}

/* Builds the usual, short kind of numeric directly, since numeric_recv() would dominate a scan. */
static Datum
decode_numeric(SlrqCodec *codec, const char *data, int length)
{
	int ndigits = (length - NUMERIC_FIELDS_SIZE) / 2;
	int16 weight;
	uint16 sign;
	uint16 scale;
	struct varlena *result;
	uint16 *words;

	if (length < NUMERIC_FIELDS_SIZE || length % 2 != 0 || read_uint16(data) != ndigits)
		slrq_report_bad_value(codec);
	weight = (int16) read_uint16(data + 2);
	sign = read_uint16(data + 4);
	scale = read_uint16(data + 6);
	if ((sign & ~NUMERIC_SIGN_NEGATIVE) != 0 || scale >= SHORT_NUMERIC_LIMIT ||
		weight < -SHORT_NUMERIC_LIMIT || weight >= SHORT_NUMERIC_LIMIT)
		return receive_value(codec, data, length);

	result = palloc(VARHDRSZ + 2 + 2 * ndigits);
	SET_VARSIZE(result, VARHDRSZ + 2 + 2 * ndigits);
	words = (uint16 *) VARDATA(result);
	words[0] = SHORT_NUMERIC | (sign ? SHORT_NUMERIC_NEGATIVE : 0) |
			   scale << SHORT_NUMERIC_SCALE_SHIFT | (weight & SHORT_NUMERIC_WEIGHT_MASK);
	for (int i = 0; i < ndigits; i++)
		words[1 + i] = read_uint16(data + NUMERIC_FIELDS_SIZE + 2 * i);
	return PointerGetDatum(result);
}

Datum
slrq_decode(SlrqCodec *codec, const char *data, int length)
{
	char *result;
	StringInfoData in = {.data = unconstify(char *, data), .len = length};

	switch (codec->kind)
	{
		case SLRQ_CODEC_WORD:
			if (length != codec->length)
				slrq_report_bad_value(codec);
			return decode_word(data, length);
		case SLRQ_CODEC_VARLENA:
			return PointerGetDatum(cstring_to_text_with_len(data, length));
		case SLRQ_CODEC_FIXED:
		case SLRQ_CODEC_NAME:
			if (codec->kind == SLRQ_CODEC_NAME ? length >= NAMEDATALEN : length != codec->length)
				slrq_report_bad_value(codec);
			result = palloc0(codec->length);
			memcpy(result, data, length);
			return PointerGetDatum(result);
		case SLRQ_CODEC_NUMERIC:
			return decode_numeric(codec, data, length);
		case SLRQ_CODEC_BINARY:
			return convert_binary(NULL, codec, (Datum) 0, data, length);
		default:
			return slrq_decode_container(codec, &in);
	}
}

void
slrq_put_value(StringInfo message, SlrqCodec *codec, Datum value, bool isnull)
{
	int start = message->len;
	uint32 size;
	char varint[5];
	int varint_size = 0;

	/* Most values are short enough for a varint of one byte. */
	appendStringInfoCharMacro(message, 0);
	if (isnull)
		return;
	slrq_encode(message, codec, value);
	if (message->len > SLRQ_MAX_MESSAGE_SIZE / 2)
		report_large_row();
	size = message->len - start;
	for (uint32 rest = size; rest > 0; rest >>= 7)
		varint[varint_size++] = (rest & 0x7F) | (rest > 0x7F ? 0x80 : 0);
	if (varint_size > 1)
	{
		appendStringInfoSpaces(message, varint_size - 1);
		memmove(message->data + start + varint_size, message->data + start + 1, size - 1);
	}
	memcpy(message->data + start, varint, varint_size);
}

Datum
slrq_get_value(StringInfo message, SlrqCodec *codec, bool *isnull)
{
	const char *data = message->data + message->cursor;
	int length;

	/* This is the common case of a word, without any further call. */
	if (codec->kind == SLRQ_CODEC_WORD && codec->length < message->len - message->cursor && data[0] == codec->length + 1)
	{
		message->cursor += codec->length + 1;
		*isnull = false;
		return decode_word(data + 1, codec->length);
	}
	length = slrq_get_value_length(message);
	*isnull = length < 0;
	if (*isnull)
		return (Datum) 0;
	message->cursor += length;
	return slrq_decode(codec, message->data + message->cursor - length, length);
}
