package report

import (
	"testing"
	"time"
)

func TestFormats(t *testing.T) {
	for got, want := range map[string]string{
		Number(1234567): "1,234,567", Number(999.6): "1,000", Number(0.0025): "0.0025", Size(999_700): "1 MB",
		Duration(12345 * time.Microsecond): "12.3 ms", MultipleOfT(0.04): "T/25", MultipleOfT(1.5): "1.5 T",
		Number(Median([]int{9, 1, 5})): "5", Number(Quantile([]int{4, 3, 2, 1}, 0.95)): "4",
	} {
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
