package main

func Example() {
	main()
	// Output:
	// trade 0278: 1482 at 102.86
	// trade 0556: 2964 at 102.72
	// trade 0834: 4446 at 102.58
	// trade 1667: 973 at 101.79
	// trade 1945: 2455 at 101.65
	// trade 2223: 3937 at 101.51
	// trade 3056: 464 at 100.72
	// trade 3334: 1946 at 100.58
	// trade 3612: 3428 at 100.44
	// trade 3890: 4910 at 100.30
}
