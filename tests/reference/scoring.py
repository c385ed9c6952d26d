"""The counts, one symbol at a time. Answers and signals have a row for each trial."""

from sweep.model.counts import SCORED


def gray_code(bits):
    """The words of the reflected code, as text."""
    shorter = gray_code(bits - 1) if bits > 1 else [""]
    return ["0" + word for word in shorter] + ["1" + word for word in reversed(shorter)]


def wrong_bits(answer, symbol, words):
    if answer == 0:
        return len(words[symbol]) / 2
    answer = max(min(answer, max(words)), min(words))
    nearest = min(words, key=lambda s: (abs(s - answer), abs(s)))
    return sum(a != b for a, b in zip(words[nearest], words[symbol], strict=True))


def counts(found, sent, M):
    """Each of SCORED, for columns in A's own order. M is a power of two."""
    words = dict(zip(range(1 - 2 * M, 2 * M, 2), gray_code(M.bit_length()), strict=True))
    tally = dict.fromkeys(SCORED, 0)
    for answers, symbols in zip(found.tolist(), sent.tolist(), strict=True):
        tally["successes"] += answers == symbols
        for answer, symbol in zip(answers, symbols, strict=True):
            tally["symbol_errors"] += answer != symbol
            tally["active"] += symbol != 0
            tally["false_alarms"] += symbol == 0 and answer != 0
            tally["misses"] += symbol != 0 and answer == 0
            if symbol != 0 and answer != symbol:
                tally["bit_errors"] += wrong_bits(answer, symbol, words)
        half = len(symbols) // 2
        for j in range(half):
            parts = [(row[j], row[j + half]) for row in (answers, symbols)]
            tally["qam_errors"] += parts[0] != parts[1]
    return tally
