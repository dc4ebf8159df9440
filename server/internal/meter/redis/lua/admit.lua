-- This script decides requests as if one after another, and mirrors state/admit.go.
--
-- Go has summed the requests by scope. A scope whose sum fits is charged in one step. The others are
-- short: the requests that meet them are decided in order, and those that are refused are taken out
-- of the sums. The results list the refused requests.

-- These are the places of a scope's sums, and of one request's amounts.
local REQUESTS, COST = 6, 11

local function hasRoom(record, limit, threshold, capacity, need, several)
  if not limit.gauge then
    return record[limit.used] + need <= capacity
  end
  local level = levelAt(record, limit.gauge, threshold, now)
  return level <= (limit.leaky and 0 or (capacity - need) * limit.gauge.scale) and need <= capacity and not (limit.leaky and several)
end

local function begunToday(record, burst)
  return record[burst.at + DAY_END] > now and record[burst.at + BEGUN] or 0
end

-- fits reports whether the requests with these amounts surely fit, and lists the bursts that must begin
-- for that. For one request it is exact. Even an amount of zero needs some room.
local function fits(scope, amounts, waivesCost)
  local record, limits, several, bursts = scope[RECORD], scope[SHAPE].limits, amounts[REQUESTS] > 1, nil
  for i = 1, #limits do
    local limit = limits[i]
    local need = amounts[limit.measure]
    need = (several or need == 0) and need + 1 or need
    if not hasRoom(record, limit, scope[limit.threshold], scope[limit.capacity], need, several) then
      local gate, burst = limit.gate, limit.burst
      local waived = waivesCost and limit.measure == COST or gate and record[gate.used] + (several and amounts[gate.measure] or 0) < gate.level
      if not waived and not (burst and hasRoom(record, limit, burst.threshold, burst.capacity, need, several)) then
        return false
      elseif not waived and record[burst.at + ENDS] <= now then
        if now < record[burst.at + ENDS] + burst.cooldown or begunToday(record, burst) >= burst.perDay then
          return false
        end
        bursts = bursts or {}
        bursts[burst.at] = burst
      end
    end
  end
  return true, bursts
end

local function charge(scope, amounts)
  local record, shape = scope[RECORD], scope[SHAPE]
  local windows, periods = shape.windows, shape.periods
  for i = 1, #windows do
    local a, b = amounts[windows[i].measureA], amounts[windows[i].measureB] or 0
    if a + b > 0 then
      chargeWindow(scope, windows[i], a, b)
    end
  end
  for i = 1, #periods do
    chargePeriod(record, periods[i].at, amounts[periods[i].measure])
  end
  record[SLOTS] = record[SLOTS] + (shape.slots and amounts[REQUESTS] or 0)
end

local scopes, short, position = {}, {}, 1
while position <= #scopeBytes do
  local scope, followed, based = nil, true, true
  scope, position = readScope(position)
  local record, shape = scope[RECORD], scope[SHAPE]
  for i = 1, #shape.windows do
    openWindow(scope, shape.windows[i])
  end
  for i = 1, #shape.periods do
    followed = openPeriod(scope, shape.periods[i]) and followed
    based = based and followed and record[shape.periods[i].at + VERSION] ~= NO_BASE
  end
  if shape.slots and record[SLOTS] + scope[REQUESTS] > scope[shape.slots] then
    if leasesHaveEnded() then
      return finish('leases')
    end
    job.released = true
  end
  local fitting, bursts = fits(scope, scope)
  scopes[#scopes + 1] = scope
  if not fitting or not based or bursts then
    short[#scopes], scope[REQUESTS] = { followed = followed, based = based }, 0
    -- Go needs the logs, to say when a refused request will fit.
    for _, window in ipairs(shape.windows) do
      logOf(scope, window)
    end
  end
end

-- decide reads the rest of a request, and charges its short scopes if it fits them all.
local function decide(at, fitting)
  local amounts = { false, false, unpackBytes('<BBBdddddd', requestBytes, at) }
  local waivesCost, waivesBase, count = amounts[3] == 1, amounts[4] == 1, amounts[5]
  local numbers = { unpackBytes('<' .. string.rep('I2', count), requestBytes, amounts[#amounts]) }
  for i = 1, count do
    local state = fitting and short[numbers[i]]
    if state then
      fitting, state.bursts = fits(scopes[numbers[i]], amounts, waivesCost)
      fitting = fitting and (state.based or state.followed and waivesBase)
    end
  end
  for i = 1, count do
    local scope, state = scopes[numbers[i]], short[numbers[i]]
    if state and fitting then
      for at, burst in pairs(state.bursts or {}) do
        local record = scope[RECORD]
        record[at + ENDS], record[at + DAY_END], record[at + BEGUN] = now + burst.duration, burst.dayEnd, begunToday(record, burst) + 1
      end
      charge(scope, amounts)
      state.charged = true
    elseif not state and not fitting then
      for measure = REQUESTS, COST do
        scope[measure] = scope[measure] - amounts[measure]
      end
    end
  end
  return fitting
end

local anyShort, headers, scores, leases = next(short), {}, {}, {}
position = 1
for request = 1, job.requests do
  local field, index, lease, body, size, at = unpackBytes('<I2BI4I2c0I2', requestBytes, position)
  local held = stored[field]
  if not held and not anyShort or decide(at, not held) then
    if not headers[lease] then
      headers[lease], scores[lease] = pack('<dd', now + lease, workspace.instant), string.format('%.0f', now + lease)
    end
    add(writes, keyOf[field], names[field], headers[lease] .. body)
    add(leases, KEYS[#KEYS - INDEXES + 1 + index], scores[lease], names[field])
  else
    results[#results + 1] = request
    if held and unpackBytes('<d', held) > now then
      add(writes, keyOf[field], names[field], sub(held, 1, SHARED_AT) .. '\1' .. sub(held, SHARED_AT + 2))
    end
  end
  position = at + size
end

for number, scope in ipairs(scopes) do
  if scope[REQUESTS] > 0 then
    charge(scope, scope)
  end
  if scope[REQUESTS] > 0 or short[number] and short[number].charged then
    store(scope)
  end
end
for key, members in pairs(leases) do
  call('ZADD', key, unpack(members))
end
workspace.announceUntil = job.waiting and now + WAIT_NOTICE or workspace.announceUntil
return finish('done')
