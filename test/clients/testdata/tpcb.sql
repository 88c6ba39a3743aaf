\dt pgbench_*
\di pgbench_*
SELECT count(*), sum(abalance) FROM pgbench_accounts;
SELECT aid, abalance FROM pgbench_accounts WHERE abalance <> 0 ORDER BY 1;
SELECT * FROM pgbench_tellers ORDER BY 1;
SELECT * FROM pgbench_branches;
SELECT tid, bid, aid, delta FROM pgbench_history ORDER BY 1, 2, 3, 4;
