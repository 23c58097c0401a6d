-- Sets a task's count of deliveries. Takes its field and the count.

local field = ARGV[1]
local task = decode(field, call('HGET', DATA, field))
if task then
  task.deliveries = tonumber(ARGV[2])
  save(field, task)
  flush()
end
return 1
