-- Every change to the fleet's circuits, each one atomic. Only Redis's own clock is used.
local key, channel, operation, field, pod = KEYS[1], ARGV[1], ARGV[2], ARGV[3], ARGV[4]

local FORMAT = 1
local MAX_RECORDS = 4096
local LEASE = 3000
-- A record outlives its wait by this much. A closed one stays as long, for pods that missed the news.
local AFTERLIFE = 600000
local LONGEST_HOLD = 7 * 86400000

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

if redis.call('TYPE', key).ok ~= 'hash' then redis.call('DEL', key) end

local STATES = {suspect = true, open = true, closed = true, held_open = true, held_closed = true, reset = true}

local function is_whole(value, most)
  return type(value) == 'number' and value >= 0 and value <= most and value % 1 == 0
end

-- Gives nil for an expired or malformed record, and false for one in a newer format.
local function decode(text)
  local ok, record = pcall(cjson.decode, text)
  if not ok or type(record) ~= 'table' then return nil end
  if is_whole(record.v, 1e9) and record.v > FORMAT then return false end
  local is_sound = record.v == FORMAT and STATES[record.state] and pcall(cjson.encode, record)
    and is_whole(record.at, now + AFTERLIFE) and is_whole(record.expires, 9e13) and is_whole(record.round, 65535)
    and is_whole(record.asked or 0, 9e13) and is_whole(record.due or 0, now) and is_whole(record.wanted or 0, now + LEASE)
    and type(record.reason or '') == 'string' and type(record.reporters) == 'table' and type(record.leases) == 'table'
  if not is_sound then return nil end
  -- A hold that has lapsed leaves the circuit due for a probe, under a lease like any other.
  if record.state == 'held_open' and record.expires <= now then
    record = {v = FORMAT, state = 'open', at = math.max(record.expires, record.at + 1), expires = record.expires + AFTERLIFE,
      round = 0, asked = 1, reporters = {}, leases = {}}
  end
  return record.expires > now and record or nil
end

local function view(name, record)
  return cjson.encode({v = FORMAT, circuit = name, state = record.state, id = record.at,
    age = math.max(0, now - record.at), round = record.round, asked = record.asked, reason = record.reason,
    left = record.timed and record.expires - now or nil})
end

local function save(record)
  redis.call('HSET', key, field, cjson.encode(record))
  local gone = record.expires + (record.state == 'held_open' and AFTERLIFE or 0)
  if redis.call('PTTL', key) < gone - now then redis.call('PEXPIREAT', key, gone) end
  return {view(field, record)}
end

-- Counts the pods whose entry has not expired, and drops the others.
local function alive(pods)
  local count = 0
  for name, expires in pairs(pods) do
    if type(expires) == 'number' and expires > now then count = count + 1 else pods[name] = nil end
  end
  return count
end

if operation == 'list' then
  local all, views = redis.call('HGETALL', key), {}
  for index = 1, #all, 2 do
    local record = decode(all[index + 1])
    if record then views[#views + 1] = view(all[index], record) end
    if record == nil then redis.call('HDEL', key, all[index]) end
  end
  return views
end

local record = decode(redis.call('HGET', key, field) or '')
local state = record and record.state

local function begin(new_state, life)
  return {v = FORMAT, state = new_state, at = math.max(now, record and record.at + 1 or 0), expires = now + life,
    round = 0, reporters = {}, leases = {}}
end

local function announce(changed)
  local views = save(changed)
  redis.call('PUBLISH', channel, views[1])
  return views
end

-- Gives 0 for a lease, a wait in milliseconds, or -1 if the pod should decide for itself.
if operation == 'lease' then
  local id, most, has_calls = tonumber(ARGV[5]), tonumber(ARGV[6]), ARGV[7] == '1'
  if state ~= 'open' then return -1 end
  if record.at ~= id then return 250 end
  record.due = record.due or now
  record.leases[pod] = nil
  -- The pod that failed last may be the broken one, so the others get a head start.
  local wait = record.last == pod and record.due + 500 - now or 0
  -- A pod with no calls to probe with gives way to one that has some.
  local gives_way = not has_calls and (record.wanted or 0) > now and record.wanted_by ~= pod
  if wait <= 0 and (alive(record.leases) >= most or gives_way) then
    wait = 1000
    if has_calls then record.wanted, record.wanted_by = now + LEASE, pod end
  end
  if wait <= 0 then record.leases[pod] = now + LEASE end
  if has_calls then record.expires = math.max(record.expires, now + AFTERLIFE) end
  save(record)
  return math.max(wait, 0)
end

if operation == 'hold' then
  local span = tonumber(ARGV[6])
  local held = begin(ARGV[5], ARGV[5] == 'reset' and AFTERLIFE or span > 0 and span or LONGEST_HOLD)
  held.timed = ARGV[5] ~= 'reset'
  return announce(held)
end

if record == false or (not record and redis.call('HLEN', key) >= MAX_RECORDS) then return {} end
if record and record.timed then return {view(field, record)} end

if operation == 'close' then
  if state == 'open' then return announce(begin('closed', AFTERLIFE)) end
  if state ~= 'suspect' then return {} end
  record.reporters[pod] = nil
  return save(record)
end

local quorum, age, round, wait, asked = tonumber(ARGV[5]), tonumber(ARGV[6]), tonumber(ARGV[7]), tonumber(ARGV[8]), tonumber(ARGV[9])
local is_old_news = state == 'open' and round <= record.round
local is_overtaken = (state == 'closed' or state == 'reset') and now - record.at < age
if is_old_news or is_overtaken then return {view(field, record)} end

if state ~= 'open' then
  local suspect = state == 'suspect' and record or begin('suspect', 0)
  suspect.reporters[pod] = now + wait + 60000
  suspect.expires = math.max(suspect.expires, suspect.reporters[pod])
  if alive(suspect.reporters) < quorum then return save(suspect) end
end
local open = begin('open', wait + AFTERLIFE)
open.round, open.asked, open.reason, open.last = round, asked > 0 and math.min(asked, LONGEST_HOLD) or nil, ARGV[10], pod
return announce(open)
