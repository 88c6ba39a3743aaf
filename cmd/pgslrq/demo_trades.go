package main

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"time"
)

const demoTradeCount = 20000

// demoTrades returns the same invented trades every time, as CSV, and how many
// of them demoQuery must find.
func demoTrades() (csv string, matches int) {
	stocks := []struct {
		symbol string
		cents  float64
	}{{"ACME", 1200}, {"BOLT", 2300}, {"CRUX", 3100}, {"DUNE", 4400}, {"ECHO", 5800}, {"FERN", 7200}, {"GALE", 8900}, {"HALO", 11500}}
	rng := rand.New(rand.NewPCG(1, 2))
	logNormal := func(median, sigma float64) int { return int(median * math.Exp(sigma*rng.NormFloat64())) }
	opening := time.Date(2026, time.March, 2, 9, 30, 0, 0, time.UTC)

	var b strings.Builder
	for id := 1; id <= demoTradeCount; id++ {
		stock := stocks[rng.IntN(len(stocks))]
		cents, volume := logNormal(stock.cents, 0.1), 1+logNormal(25000, 0.8)
		at := opening.Add(time.Duration(id) * time.Second)
		fmt.Fprintf(&b, "%d,%s,%s,%d.%02d,%d\n", id, at.Format(time.DateTime), stock.symbol, cents/100, cents%100, volume)
		if cents >= 100_00 && volume <= 5000 {
			matches++
		}
	}
	return b.String(), matches
}
