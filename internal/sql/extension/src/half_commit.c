/*-------------------------------------------------------------------------
 *
 * half_commit.c
 *	  Notes the transactions that a crash could leave half committed.
 *
 * The DSP commits before the engine does.  So a transaction that has written
 * both encrypted and plaintext tables first leaves a note in the data
 * directory, and removes it once both sides have committed or neither has.
 * The proxy's package catalog reports the notes that remain.
 *
 * A note's name is the database's OID and the full transaction id.  It holds
 * names and a time, but no values.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include <unistd.h>

#include "access/xact.h"
#include "access/xlog.h"
#include "access/xloginsert.h"
#include "catalog/pg_class.h"
#include "catalog/pg_control.h"
#include "miscadmin.h"
#include "storage/fd.h"
#include "utils/lsyscache.h"
#include "utils/pgstat_internal.h"
#include "utils/syscache.h"
#include "utils/timestamp.h"
#include "utils/xid8.h"

#include "core.h"

#define NOTE_DIRECTORY "slrq_commits"

PG_FUNCTION_INFO_V1(slrq_remove_commit_note);

/* This is the path of the current transaction's note, or empty. */
static char current_note[MAXPGPATH];

static void
make_path(char *path, FullTransactionId xid)
{
	snprintf(path, MAXPGPATH, NOTE_DIRECTORY "/%u-" UINT64_FORMAT, MyDatabaseId, U64FromFullTransactionId(xid));
}

static bool
is_lasting_table(Oid relid)
{
	return SearchSysCacheExists1(RELOID, ObjectIdGetDatum(relid)) && get_rel_persistence(relid) != RELPERSISTENCE_TEMP;
}

/*
 * Lists the encrypted tables that the transaction has written, and reports
 * whether it has written plaintext tables too.  The catalogs count as such.
 * The statistics system knows all of this, unless it is switched off.
 */
static bool
has_written_both_kinds(StringInfo names)
{
	bool wrote_plaintext = false;

	if (!pgstat_track_counts)
	{
		appendStringInfoString(names, " (unknown, because track_counts is off)");
		return XactLastRecEnd != InvalidXLogRecPtr;
	}
	for (PgStat_TableXactStatus *written = pgstat_get_xact_stack_level(1)->first; written; written = written->next)
	{
		Oid relid = StatisticsRelid(written->parent);

		if (!is_lasting_table(relid))
			continue;
		if (slrq_relid_is_encrypted(relid))
			appendStringInfo(names, " %s.%s", get_namespace_name(get_rel_namespace(relid)), get_rel_name(relid));
		else
			wrote_plaintext = true;
	}
	return wrote_plaintext && names->len > 0;
}

static void
write_note(const char *text)
{
	int length = (int) strlen(text);
	int file;

	if (MakePGDirectory(NOTE_DIRECTORY) == 0)
		fsync_fname(".", true);
	file = OpenTransientFile(current_note, O_WRONLY | O_CREAT | O_TRUNC | PG_BINARY);

	/* A short write need not set errno. */
	if (file >= 0)
		errno = ENOSPC;
	if (file < 0 || write(file, text, length) != length || pg_fsync(file) != 0)
		ereport(ERROR,
				errcode_for_file_access(),
				errmsg("could not write file \"%s\": %m", current_note));
	CloseTransientFile(file);
	fsync_fname(NOTE_DIRECTORY, true);
}

/*
 * Puts the transaction's id in the log on disk, or a crash could give the id to
 * another.  Writes to unlogged tables have left no record.
 */
static void
log_transaction_id(void)
{
	char nothing = 0;

	XLogBeginInsert();
	XLogRegisterData(&nothing, sizeof(nothing));
	XLogFlush(XLogInsert(RM_XLOG_ID, XLOG_NOOP));
}

void
slrq_note_commit(void)
{
	StringInfoData names;

	initStringInfo(&names);
	if (!has_written_both_kinds(&names))
		return;

	/* The note is removed at the commit, so the commit must be on disk by then. */
	ForceSyncCommit();
	log_transaction_id();
	make_path(current_note, GetTopFullTransactionId());
	write_note(psprintf("COMMIT at %s by %s, with the encrypted tables%s",
						timestamptz_to_str(GetCurrentTimestamp()), GetUserNameFromId(GetSessionUserId(), false), names.data));
}

void
slrq_end_commit_note(bool keep)
{
	/* A note that cannot be removed is reported, which is safe. */
	if (current_note[0] != '\0' && !keep)
		(void) unlink(current_note);
	current_note[0] = '\0';
}

/* slrq.remove_commit_note(xid8) removes a note that the proxy has dealt with. */
Datum
slrq_remove_commit_note(PG_FUNCTION_ARGS)
{
	char path[MAXPGPATH];

	make_path(path, PG_GETARG_FULLTRANSACTIONID(0));
	if (unlink(path) != 0 && errno != ENOENT)
		ereport(ERROR,
				errcode_for_file_access(),
				errmsg("could not remove file \"%s\": %m", path));
	PG_RETURN_VOID();
}
