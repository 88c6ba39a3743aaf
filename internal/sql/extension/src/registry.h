/*-------------------------------------------------------------------------
 *
 * registry.h
 *	  What the files of the catalog share, and the catalog lock.
 *
 *-------------------------------------------------------------------------
 */
#ifndef SLRQ_REGISTRY_H
#define SLRQ_REGISTRY_H

#include "slrq.h"

/* registry.c */

/*
 * Shares the catalog lock until the transaction ends.  A transaction that
 * commits both at the DSP and in the engine must take it before either.
 * Whoever holds the lock alone then sees the two agree.
 */
extern void slrq_lock_catalog(void);

/* Returns the OID of slrq.registry, or InvalidOid if this database has none. */
extern Oid slrq_registry_oid(void);

/* As slrq_find_registration(), but reports a table that has been set aside. */
extern SlrqRegistration *slrq_read_registration(Oid relid, bool *set_aside);

/* changes.c */

extern void slrq_init_changes(void);

/* distrust.c */

extern void slrq_init_distrust(void);

/* maintenance.c */

extern void slrq_init_maintenance(void);

#endif /* SLRQ_REGISTRY_H */
