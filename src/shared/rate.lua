-- Counts one call in every limit's sliding window, or in none.
-- Each key is a hash from the end of a slot of time, in milliseconds, to the calls in that slot.
-- Gives {0, 0}, or the number of the limit that is used up and the milliseconds until it has room.
local SLOTS = 50

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

for index, key in ipairs(KEYS) do
  local most, per = tonumber(ARGV[index * 2 - 1]), tonumber(ARGV[index * 2])
  local slots, used, oldest = redis.pcall('HGETALL', key), 0, now
  if slots.err then redis.call('DEL', key) end
  for at = 1, #slots, 2 do
    local ended, calls = tonumber(string.match(slots[at], '^%d+$')), tonumber(string.match(slots[at + 1], '^[1-9]%d*$'))
    if ended and calls and ended + per > now and ended <= now + per then
      used, oldest = used + calls, math.min(oldest, ended)
    else
      redis.call('HDEL', key, slots[at])
    end
  end
  if used >= most then return {index, oldest + per - now} end
end

for index, key in ipairs(KEYS) do
  local per = tonumber(ARGV[index * 2])
  local width = math.ceil(per / SLOTS)
  redis.call('HINCRBY', key, string.format('%.0f', math.ceil(now / width) * width), 1)
  redis.call('PEXPIRE', key, per + width)
end
return {0, 0}
