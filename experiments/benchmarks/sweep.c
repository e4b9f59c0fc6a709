/* A plain scalar Gibbs sweep with clause counters: the baseline of the counting benchmark. */
#include <stdint.h>

static uint64_t next_word(uint64_t *state) { /* Marsaglia's xorshift, with a multiplier. */
    *state ^= *state >> 12;
    *state ^= *state << 25;
    *state ^= *state >> 27;
    return *state * 0x2545F4914F6CDD1DULL;
}

/* Sweep each walk in turn, `sweeps` times over, keeping its score at or above `level`.
 *
 * Literal 2 v + b is true when variable v equals b. It occurs in the clauses
 * clause[start[literal]] to clause[start[literal + 1] - 1]. `true_literals` holds, for each walk
 * and clause, how many literals are true. A coin costs one bit, and tails costs nothing more. */
void sweep(int walks, int variables, int clauses, int sweeps, int level, uint64_t seed,
           const int32_t *restrict start, const int32_t *restrict clause,
           uint8_t *restrict values, uint8_t *restrict true_literals, int32_t *restrict scores) {
    uint64_t coins = 0;
    int left = 0;
    for (int round = 0; round < sweeps; round++) {
        for (long walk = 0; walk < walks; walk++) {
            uint8_t *value = values + walk * variables, *count = true_literals + walk * clauses;
            int score = scores[walk];
            for (int v = 0; v < variables; v++) {
                if (!left) coins = next_word(&seed), left = 64;
                int heads = (coins >> --left) & 1;
                if (!heads) continue;
                int old = 2 * v + value[v], new = old ^ 1, change = 0;
                for (int i = start[old]; i < start[old + 1]; i++) change -= count[clause[i]] == 1;
                for (int i = start[new]; i < start[new + 1]; i++) change += count[clause[i]] == 0;
                if (score + change < level) continue;
                for (int i = start[old]; i < start[old + 1]; i++) count[clause[i]]--;
                for (int i = start[new]; i < start[new + 1]; i++) count[clause[i]]++;
                value[v] ^= 1;
                score += change;
            }
            scores[walk] = score;
        }
    }
}
