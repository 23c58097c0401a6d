-- Counts stretches of the indexes, each in logarithmic time. Takes, for each, the number of its key, and its
-- lowest and highest member. Returns a count for each.

local counts = {}
for at = 1, #ARGV, 3 do
  counts[#counts + 1] = redis.call('ZLEXCOUNT', KEYS[tonumber(ARGV[at])], ARGV[at + 1], ARGV[at + 2])
end
return counts
