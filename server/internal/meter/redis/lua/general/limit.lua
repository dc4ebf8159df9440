-- This file judges limits on the general path, whatever the kind of their counter.

local function loadShape(c, list)
  local limits = {}
  for l, item in ipairs(list[9]) do
    local gate, burst = item[8], item[9]
    limits[l] = {
      threshold = item[1], capacity = item[2], lane = item[3], algorithm = item[4], gauge = item[5],
      soft = item[6], watch = item[7], measure = list[2 + item[3]],
      gate = gate and { counter = gate[1], level = gate[2] },
      burst = burst and {
        threshold = burst[1], capacity = burst[2], name = burst[3],
        duration = burst[4], cooldown = burst[5], perDay = burst[6], dayEnd = burst[7],
      },
    }
  end
  shapes[c] = {
    kind = list[1], measureA = list[2], measureB = list[3],
    ends = list[5], family = list[6], since = list[7], revision = list[8], limits = limits,
  }
  if list[1] == WINDOW then
    loadWindow(c, list[4])
  elseif list[1] == PERIOD then
    loadPeriod(c)
  end
end

-- probe returns a limit's usage, its room, its reset time and the wait for an amount. Even an
-- amount of zero needs some room.
local function probe(c, limit, size, amount)
  local shape, need = shapes[c], max(amount, 1)
  local used, room, resetIn, wait
  if shape.kind == WINDOW then
    used, room, resetIn, wait = probeWindow(c, limit, size, min(need, size.capacity))
  elseif shape.kind == PERIOD then
    used, resetIn = periodUsage(c), shape.ends - now
    room = size.capacity - used
    wait = need > room and resetIn or 0
  else
    used, wait = probeSlots(c, size.capacity)
    room, resetIn = size.capacity - used, 0
  end
  return used, max(0, room), resetIn, need > size.capacity and NEVER or wait
end

local function applies(limit)
  local gate = limit.gate
  return not gate or periodUsage(periodByName[gate.counter]) >= gate.level
end

-- A burst's record is its expiry, its end, the end of its day, and the number begun in that day.
local function sizeOf(limit)
  local burst = limit.burst
  return burst and fetch(burst.name)[2] > now and burst or limit
end

local function begunToday(burst)
  local record = fetch(burst.name)
  return record[3] > now and record[4] or 0
end

local function beginBurst(burst)
  local ends = now + burst.duration
  put(burst.name, { max(burst.dayEnd, ends + burst.cooldown), ends, burst.dayEnd, begunToday(burst) + 1 })
  return ends
end

local function longer(wait, than)
  return than ~= NEVER and (wait == NEVER or wait > than)
end

-- judge returns the wait for an amount under a limit and its burst, and whether a burst must begin
-- for that wait to be zero.
local function judge(c, limit, amount)
  local _, _, _, wait = probe(c, limit, limit, amount)
  local burst = limit.burst
  if wait == 0 or not burst then
    return wait, false
  end
  local _, _, _, burstWait = probe(c, limit, burst, amount)
  if burstWait == NEVER then
    return wait, false
  end
  local ends = fetch(burst.name)[2]
  if now + burstWait < ends then
    return burstWait, false
  end
  local nextBurst = ends > 0 and ends + burst.cooldown or 0
  if begunToday(burst) >= burst.perDay then
    nextBurst = max(nextBurst, burst.dayEnd)
  end
  burstWait = max(burstWait, nextBurst - now)
  if longer(wait, burstWait) then
    return burstWait, burstWait == 0
  end
  return max(wait, ends - now), false
end

-- addWatched notes the limits of a counter that have reached their watch.
local function addWatched(notes, c, position)
  for l, limit in ipairs(shapes[c].limits) do
    if limit.watch > 0 and applies(limit) then
      local used = probe(c, limit, sizeOf(limit), 0)
      if used >= limit.watch then
        notes[#notes + 1] = { WATCHED, position, l - 1, used }
      end
    end
  end
end

local function replyList(list)
  reply(#list)
  for _, item in ipairs(list) do
    reply(unpack(item))
  end
end

-- refuse replies, and returns true, if an operation is stale or has a family that must be rebuilt.
-- first and stop bound the numbers of its counters.
local function refuse(stale, first, stop)
  if stale then
    reply(stale, instant)
    return true
  end
  for k = first, stop do
    local c = input[k]
    if periods[c] and not select(2, cutOf(c)) then
      reply(UNBUILT, instant, k - first)
      return true
    end
  end
end

local function read(i)
  local first = i + 4
  local stop = first + input[i + 3] - 1
  if refuse(staleness(i), first, stop) then
    return stop + 1
  end
  local readings = {}
  for k = first, stop do
    local c = input[k]
    for l, limit in ipairs(shapes[c].limits) do
      if applies(limit) then
        local size = sizeOf(limit)
        local used, room, resetIn = probe(c, limit, size, 0)
        local touched = not periods[c] or select(2, periodUsage(c))
        readings[#readings + 1] = { k - first, l - 1, size.capacity, room, resetIn, used, touched and 1 or 0 }
      end
    end
  end
  reply(DONE, instant)
  replyList(readings)
  return stop + 1
end
