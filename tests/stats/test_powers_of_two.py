from distsim.stats.powers_of_two import ceil_power_of_two, floor_power_of_two

POWERS = [2**k for k in range(70)]


def test_they_match_a_search_of_the_powers():
    for n in (*range(1, 300), 2**60 - 1, 2**60, 2**60 + 1):
        assert floor_power_of_two(n) == max(power for power in POWERS if power <= n)
        assert ceil_power_of_two(n) == min(power for power in POWERS if power >= n)
