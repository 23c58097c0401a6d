-- Finds the first member of each queue, skipping from one queue to the next. Takes where to begin. Returns
-- the time, each queue's prefix with its first due time, and where to go on if there may be more.

local MOST_QUEUES = 256

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local from, queues = ARGV[1], {}
while #queues < MOST_QUEUES do
  local member = redis.call('ZRANGEBYLEX', KEYS[2], from, '(r', 'LIMIT', '0', '1')[1]
  if not member then return { now, queues, false } end
  local route_end = string.find(member, '\0', 1, true)
  local queue = string.sub(member, 1, route_end - 1)
  queues[#queues + 1] = { queue, (struct.unpack('>i8', member, route_end + 1)) }
  from = '[' .. queue .. '\1'
end
return { now, queues, from }
