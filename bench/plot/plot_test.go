package plot

import (
	"encoding/xml"
	"math"
	"testing"
)

func TestChart(t *testing.T) {
	c := Chart{Title: "a < b", Categories: []string{"1", "2", "3"}, Series: []Series{{"UNI", []float64{10, math.NaN(), 93}}}}
	var drawn struct {
		Circles []struct{} `xml:"circle"`
	}
	if err := xml.Unmarshal([]byte(c.SVG()), &drawn); err != nil || len(drawn.Circles) != 2 {
		t.Errorf("%d points, %v", len(drawn.Circles), err)
	}
	if step, steps := c.yAxis(); step != 20 || steps != 5 {
		t.Errorf("the axis has %d steps of %v", steps, step)
	}
}
