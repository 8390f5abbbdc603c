package config

// These parts of the idle checker's plan are no settings. The estimate of its cost
// needs them too.
const (
	// RoundRows is the sample of one round. It finds 1% damage 99 times in 100.
	RoundRows = 459
	// SampleBudget is the share of a day's budget after which no more samples are
	// drawn. The rest is kept for the sweep and for repairs.
	SampleBudget = 0.5
	// SweepPace is the share of its period after which a sweep aims to end, leaving
	// room for busy days.
	SweepPace = 0.8
)
