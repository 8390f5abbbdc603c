package coding

import (
	"math/rand/v2"
	"slices"
)

// A gap is what k-1 servers lack for decoding: a space with as many dimensions
// as a shard has chunks. A shard completes those servers exactly if its chunks
// span their gap, so the MDS check takes one small determinant for each subset.
type gap struct {
	servers uint16
	// image has a row for each dimension, and a column for each code chunk.
	image Matrix
}

type gapList []gap

// gaps returns the gap of every set of k-1 servers.
func (c Code) gaps() gapList {
	whole := NewMatrix(c.Natives(), c.Chunks())
	for chunk, row := range c.Matrix {
		for native, cell := range row {
			whole[native][chunk] = cell
		}
	}

	return c.appendGaps(nil, gap{image: whole}, 0, c.Need-1)
}

// appendGaps adds more servers, from first on, to a set. Sets with a common
// beginning share its eliminations.
func (c Code) appendGaps(list gapList, partial gap, first, more int) gapList {
	if more == 0 {
		return append(list, partial)
	}

	for server := first; server+more <= c.Servers; server++ {
		image := partial.image.clone()
		for i := range c.PerServer() {
			image.eliminate(server*c.PerServer() + i)
			image = image[1:]
		}

		list = c.appendGaps(list, gap{partial.servers | 1<<server, image}, server+1, more-1)
	}

	return list
}

// without keeps the gaps that a server's shard has to fill.
func (l gapList) without(server int) gapList {
	return slices.DeleteFunc(slices.Clone(l), func(g gap) bool { return g.servers&(1<<server) != 0 })
}

// project writes the image of some chunks into dst.
func (g gap) project(dst Matrix, chunks []int) Matrix {
	for i, row := range g.image {
		for j, chunk := range chunks {
			dst[i][j] = row[chunk]
		}
	}

	return dst
}

// filledBy says whether the chunks span every gap.
func (l gapList) filledBy(chunks []int) bool {
	work := NewMatrix(len(l[0].image), len(chunks))

	return !slices.ContainsFunc(l, func(g gap) bool { return g.project(work, chunks).reduce() < len(work) })
}

// unfilled counts the gaps that the chunks do not span.
func (l gapList) unfilled(chunks []int) int {
	count := 0

	for i := range l {
		if !l[i : i+1].filledBy(chunks) {
			count++
		}
	}

	return count
}

// findMix draws combinations of the helpers until one spans every gap.
func (l gapList) findMix(helpers []int, random *rand.Rand) (Matrix, bool) {
	size := len(l[0].image)
	square := NewMatrix(size, size)

	images := make([]Matrix, len(l))
	for i, g := range l {
		images[i] = g.project(NewMatrix(size, len(helpers)), helpers)
	}

	for range mixTries {
		mix := RandomMatrix(size, len(helpers), random)

		singular := func(image Matrix) bool {
			for i, row := range square {
				for j := range row {
					row[j] = Dot(mix[i], image[j])
				}
			}

			return square.reduce() < size
		}

		if !slices.ContainsFunc(images, singular) {
			return mix, true
		}
	}

	return nil, false
}
