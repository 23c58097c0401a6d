-- Extends leases. Takes their length, and then a field and a token for each. Returns an answer for each.

local LOST, HELD, CANCELLED = 0, 1, 2

local millis, fields, answers = tonumber(ARGV[1]), {}, {}
for at = 2, #ARGV, 2 do fields[#fields + 1] = ARGV[at] end
for at, value in ipairs(fetch(fields)) do
  local field, token = fields[at], ARGV[2 * at + 1]
  local item = decode(field, value)
  answers[at] = LOST
  if is_held(item, token) then
    lease(item, token, millis)
    save(field, item)
    answers[at] = sub(field, 1, 1) == 't' and item.flag == 1 and CANCELLED or HELD
  end
end
flush()
return answers
