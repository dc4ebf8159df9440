-- A period counter is the sum of live, which the meter has counted since its family's cut, and
-- base, which the caller has summed from before it. A family's record is its expiry, its cut, the
-- revision that it was cut for, and 1 once it is ready.
local PERIOD_FORMAT = '>I6dddd'
local periods, periodByName = {}, {}

local function loadPeriod(c)
  local period = { cut = -1, live = 0, base = 0, version = 0 }
  if stored[c + 1] then
    local _
    _, period.cut, period.live, period.base, period.version = unpackBytes(PERIOD_FORMAT, stored[c + 1])
  end
  periods[c], periodByName[input[NAMES + c]] = period, c
end

local function storePeriod(c)
  local period = periods[c]
  return pack(PERIOD_FORMAT, shapes[c].ends, period.cut, period.live, period.base, period.version)
end

-- cutOf returns the cut of a counter's family and whether it is ready, or nothing if the family
-- needs a new cut. A family that has been counted from its first request has the cut 0.
local function cutOf(c)
  local shape = shapes[c]
  if shape.revision == 0 and epoch < shape.since * 1000 then
    return 0, true
  end
  local family = fetch(shape.family)
  if family[2] >= epoch and family[3] >= shape.revision then
    return family[2], family[4] == 1
  end
end

local function periodUsage(c)
  local period = periods[c]
  if period.cut ~= cutOf(c) then
    return 0, false
  end
  return min(MAX_AMOUNT, period.live + period.base), true
end

-- editPeriod returns a counter for writing, emptied if it belongs to an earlier cut.
local function editPeriod(c)
  local cut = cutOf(c)
  if periods[c].cut ~= cut then
    periods[c] = { cut = cut, live = 0, base = 0, version = 0 }
  end
  dirty[c] = true
  return periods[c]
end

local function chargePeriod(c, amount)
  local period = editPeriod(c)
  period.live = max(0, min(MAX_AMOUNT, period.live + amount))
end

-- The three operations below carry a counter's number, a cut, a base and the base's version.
local function cutFamily(i)
  local c = input[i]
  local shape, cut = shapes[c], cutOf(c)
  if not cut then
    cut = cutNow()
    fence = max(fence, shape.revision)
    put(shape.family, { shape.ends, cut, shape.revision, 0 })
  end
  reply(DONE, cut, epoch)
  return i + 4
end

local function setBase(i)
  local c = input[i]
  local current = cutOf(c) == input[i + 1]
  if current then
    local period = editPeriod(c)
    if input[i + 3] > period.version then
      period.base, period.version = input[i + 2], input[i + 3]
    end
  end
  reply(current and DONE or ABSENT, instant)
  return i + 4
end

local function readyFamily(i)
  local c = input[i]
  local cut, ready = cutOf(c)
  if cut == input[i + 1] and not ready then
    local family = fetch(shapes[c].family)
    put(shapes[c].family, { family[1], cut, family[3], 1 })
  end
  reply(cut == input[i + 1] and DONE or ABSENT, instant)
  return i + 4
end

local function reset(i)
  epoch, fence = cutNow(), 0
  reply(DONE, instant)
  return i
end
