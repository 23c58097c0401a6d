-- Leases what is due. Takes the token and the lease's length, and then for each queue its prefix and the
-- most to take. Returns the time; for each item its field, schedule, record or body, and progress, and
-- whether its inbox has anything; and the number of places in a queue that no schedule agreed with.

local MOST_ITEMS, MOST_BYTES = 4096, 32 * 2 ^ 20

local token, millis, claimed, bytes, strays = ARGV[1], tonumber(ARGV[2]), {}, 0, 0

-- Only damage leaves such a place. It would stay first in its queue for ever, so the schedule overrules it.
local function requeue(member, field, item)
  strays = strays + 1
  drop(work_out, member)
  if item and item.due ~= NEVER then index(work_in, queue_member(field, item.route, item.due)) end
end

for at = 3, #ARGV, 2 do
  local queue, most = ARGV[at], min(tonumber(ARGV[at + 1]), MOST_ITEMS - #claimed)
  local not_due = '(' .. queue .. pack('>i8', now + 1)
  for _, member in ipairs(call('ZRANGEBYLEX', WORK, '[' .. queue, not_due, 'LIMIT', '0', most)) do
    if bytes > MOST_BYTES then break end
    local field = sub(member, #queue + 9)
    local name, is_head = sub(field, 2), sub(field, 1, 1) == 'h'
    local values = fetch(is_head and { field, 'r' .. name } or { field, 'b' .. name, 'g' .. name })
    local item, body, progress = decode(field, values[1]), values[2] or '', values[3] or false
    if item and member == queue_member(field, item.route, item.due) then
      lease(item, token, millis)
      item.deliveries = min(item.deliveries + 1, 2 ^ 32 - 1)
      local waiting = is_head and has_waiting(name) and 1 or 0
      claimed[#claimed + 1] = { field, save(field, item), body, progress, waiting }
      bytes = bytes + #body + #(progress or '')
    else
      requeue(member, field, item)
    end
  end
end
flush()
return { now, claimed, strays }
