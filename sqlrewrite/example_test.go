package sqlrewrite_test

import (
	"fmt"
	"log"

	"github.com/pgslrq/pgslrq/slrq"
	"github.com/pgslrq/pgslrq/sqlrewrite"
)

// The boxes are what a query of package slrq takes.
func ExampleBoxes() {
	boxes, err := sqlrewrite.Boxes("price >= 100 AND volume <= 5000",
		sqlrewrite.Column{Name: "price", Type: sqlrewrite.Float}, sqlrewrite.Column{Name: "volume", Type: sqlrewrite.Int})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(len(boxes), "box")
	fmt.Println(boxes[0].Contains([]slrq.Key{slrq.Float(101.5), slrq.Int(300)}))
	fmt.Println(boxes[0].Contains([]slrq.Key{slrq.Float(99.5), slrq.Int(300)}))
	// Output:
	// 1 box
	// true
	// false
}

func ExampleParse() {
	for _, c := range sqlrewrite.Parse("NOT price < $1 AND day BETWEEN current_date - 7 AND current_date").Comparisons() {
		fmt.Println(c.Left, c.Op, c.Right)
	}
	// Output:
	// price >= $1
	// day >= current_date - 7
	// day <= current_date
}
