// Package sim is the simulator. It runs the real engine through seeded histories of work
// and accidents, on servers in memory and in virtual time, and holds it to its promises.
// All of it is test code; CONTRIBUTING.md says how to run it.
package sim
