package sqltype

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"
)

// epoch is PostgreSQL's day 0, in Unix seconds.
const epoch = 946_684_800

// String shows a value of an indexable type to a person. A numeric is rounded
// as its key is, and a timestamptz is in UTC.
func (v Value) String() string {
	key, err := Key(v.Type, v.Data)
	switch {
	case err != nil:
		return "?"
	case key.IsNull():
		return "NULL"
	case isInteger(v.Type):
		return strconv.FormatInt(integer(v.Data), 10)
	}
	switch types[v.Type].family {
	case numbers:
		f, _ := nearestFloat(v) // Key has checked it
		if size := math.Abs(f); size >= 1e-6 && size < 1e21 {
			return strconv.FormatFloat(f, 'f', -1, 64)
		}
		return strconv.FormatFloat(f, 'g', -1, 64)
	case booleans:
		return strconv.FormatBool(v.Data[0] != 0)
	case uuids:
		return fmt.Sprintf("'%x-%x-%x-%x-%x'", v.Data[:4], v.Data[4:6], v.Data[6:8], v.Data[8:10], v.Data[10:])
	case texts:
		return "'" + strings.ReplaceAll(string(v.Data), "'", "''") + "'"
	}
	return "'" + formatInstant(v) + "'"
}

var layouts = map[uint32]string{
	pgtype.DateOID:        time.DateOnly,
	pgtype.TimeOID:        "15:04:05.999999",
	pgtype.TimestampOID:   "2006-01-02 15:04:05.999999",
	pgtype.TimestamptzOID: "2006-01-02 15:04:05.999999+00",
}

func formatInstant(v Value) string {
	t := integer(v.Data)
	if v.Type == pgtype.DateOID {
		t = micros(t)
	}
	switch {
	case t == math.MaxInt64:
		return "infinity"
	case t == math.MinInt64:
		return "-infinity"
	case t == day && v.Type == pgtype.TimeOID:
		return "24:00:00"
	}
	return time.Unix(epoch+t/second, t%second*1000).UTC().Format(layouts[v.Type])
}
