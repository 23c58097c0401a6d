-- Reads a range of one instance's pages, messages or tasks. Takes the prefix of their fields, the first key,
-- the last key or nothing for "all that is due", the most to read, and the first letters of the fields to
-- fetch for each. Returns each key with those fields' values, and whether it stopped early for their size.

local MOST_BYTES = 4 * 2 ^ 20

local prefix, letters = ARGV[1], ARGV[5]
local last = '[' .. prefix .. ARGV[3]
if ARGV[3] == '' then
  local time = redis.call('TIME')
  last = '(' .. prefix .. struct.pack('>i8', time[1] * 1000 + math.floor(time[2] / 1000) + 1)
end
local order = string.sub(prefix, 1, 1) == 'p' and KEYS[3] or KEYS[2]
local fields = redis.call('ZRANGEBYLEX', order, '[' .. prefix .. ARGV[2], last, 'LIMIT', '0', ARGV[4])
local rows, bytes = {}, 0
for at, field in ipairs(fields) do
  if bytes > MOST_BYTES then return { rows, 1 } end
  local row = { string.sub(field, #prefix + 1), false, false, false }
  for letter = 1, #letters do
    local value = redis.call('HGET', KEYS[1], string.sub(letters, letter, letter) .. string.sub(field, 2))
    row[letter + 1], bytes = value, bytes + #(value or '')
  end
  rows[at] = row
end
return { rows, 0 }
