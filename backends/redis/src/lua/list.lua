-- Reads the same stretch of several indexes of the listing at one instant, so that a head which changes its
-- status is in exactly one. Takes the place to stay below, the lowest place, the most to read from each
-- index, and the indexes' prefixes. Returns the places, highest first within each index.

local places = {}
for at = 4, #ARGV do
  local prefix = ARGV[at]
  local below, lowest = '(' .. prefix .. ARGV[1], '[' .. prefix .. ARGV[2]
  for _, member in ipairs(redis.call('ZREVRANGEBYLEX', KEYS[3], below, lowest, 'LIMIT', '0', ARGV[3])) do
    places[#places + 1] = string.sub(member, #prefix + 1)
  end
end
return places
