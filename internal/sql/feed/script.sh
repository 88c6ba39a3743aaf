# Written by pgslrq, whose package feed describes it. It passes one scan's rows to the engine.
fail() {
	[ -z "$made" ] || rm -f $$
	printf xxxx
	exit 141 # as for SIGPIPE, which the engine forgives only if it stopped short of the end
}
made=
trap fail INT TERM HUP
# A parallel worker is in no proxy's list, and asks the newest.
for folder in FOLDERS; do
	[ ! -e "$folder/session.$PPID" ] || break
done
cd "$folder" 2>/dev/null && [ -p requests ] && mkfifo -m 622 $$ || fail
made=yes
echo "$PPID $$ $*" 1<>requests
cat <$$ && [ ! -e $$ ] && [ -p requests ] || fail
