-- Every change to the fleet's circuits, each one atomic. Only Redis's own clock is used.
local key, channel, operation, field, pod = KEYS[1], ARGV[1], ARGV[2], ARGV[3], ARGV[4]

local FORMAT = 1
local MAX_RECORDS = 4096
local LEASE = 3000
-- A circuit that more requests than this have failed refuses every request.
local MAX_REQUESTS = 2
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

local function are_requests(requests)
  if type(requests) ~= 'table' or #requests < 1 or #requests > MAX_REQUESTS then return false end
  for _, request in pairs(requests) do
    if type(request) ~= 'string' then return false end
  end
  return true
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
    and is_whole(record.next_probe or 0, 9e13) and (record.requests == nil or are_requests(record.requests))
    and is_whole(record.prober_until or 0, now + LEASE) and is_whole(record.awaited_until or 0, now + LEASE)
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
    next_probe = record.next_probe, requests = record.requests,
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

-- One pod at a time holds the early probes, and says how far it has got. Gives a wait as `lease`
-- does, and the place of the next probe in the schedule.
if operation == 'early' then
  local id, next_probe, has_calls = tonumber(ARGV[5]), tonumber(ARGV[6]), ARGV[7] == '1'
  if state ~= 'open' then return {-1, 0} end
  if record.at ~= id then return {250, 0} end
  local has_probed = next_probe > (record.next_probe or 0)
  record.next_probe = math.max(next_probe, record.next_probe or 0)
  local is_taken = (record.prober_until or 0) > now
  local is_holder = is_taken and record.prober == pod
  -- A pod gives way when it has no calls, and after each probe, since it may be the broken one.
  local gives_way = (record.awaited_until or 0) > now and (not has_calls or (is_holder and has_probed))
  local wait = 0
  if gives_way or (is_taken and not is_holder) then
    wait = 500
    if is_holder then record.prober, record.prober_until = nil, nil end
    if has_calls then record.awaited_until = now + 1000 end
  else
    if not is_holder then record.awaited_until = nil end
    record.prober, record.prober_until = pod, now + LEASE
  end
  save(record)
  return {wait, record.next_probe}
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
local next_probe, requests = tonumber(ARGV[11]), {unpack(ARGV, 12)}

-- Joins two lists of the requests that have failed. Nil stands for any request.
local function join(known, more)
  if not known or #more == 0 then return nil end
  local all, seen = {}, {}
  for _, list in ipairs({known, more}) do
    for _, request in ipairs(list) do
      if not seen[request] then seen[request], all[#all + 1] = true, request end
    end
  end
  return #all <= MAX_REQUESTS and all or nil
end

if state == 'open' or state == 'suspect' then
  requests = join(record.requests, requests)
else
  requests = join({}, requests)
end

local is_old_news = state == 'open' and round <= record.round
local is_overtaken = (state == 'closed' or state == 'reset') and now - record.at < age
if is_old_news and record.requests then
  if requests and #requests > #record.requests then
    record.requests, record.at = requests, record.at + 1
    return announce(record)
  end
  -- The outage has turned out to be everyone's.
  is_old_news = requests ~= nil
end
if is_old_news or is_overtaken then return {view(field, record)} end

if state ~= 'open' then
  local suspect = state == 'suspect' and record or begin('suspect', 0)
  suspect.requests = requests
  suspect.reporters[pod] = now + wait + 60000
  suspect.expires = math.max(suspect.expires, suspect.reporters[pod])
  if alive(suspect.reporters) < quorum then return save(suspect) end
end
local open = begin('open', wait + AFTERLIFE)
open.round, open.asked, open.reason, open.last = round, asked > 0 and math.min(asked, LONGEST_HOLD) or nil, ARGV[10], pod
open.next_probe, open.requests = next_probe > 0 and next_probe or nil, requests
return announce(open)
