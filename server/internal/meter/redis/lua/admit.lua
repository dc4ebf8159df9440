-- Admit carries its version, two times, flags, a reservation's number and body, a lease, whether
-- any counter is general, seven amounts, and the numbers of its counters. Plain windows are handled
-- in line, because they are most of the work of most calls.
local UNLIMITED = 2 ^ 62

-- The limit with the longest wait so far.
local blockedAt, blockedLimit, blockedCapacity, blockedRoom, blockedWait

local function block(position, l, capacity, room, wait)
  if not blockedAt or longer(wait, blockedWait) then
    blockedAt, blockedLimit, blockedCapacity, blockedRoom, blockedWait = position, l, capacity, room, wait
  end
end

local function blockPlain(c, position, lane, capacity, room, need)
  local l = (lane == 1 and capacityA[c] < UNLIMITED) and 1 or 0
  block(position, l, capacity, max(0, room), need > capacity and NEVER or slidingWait(c, lane, need - room))
end

local function enforced(limit, flags)
  return not (limit.measure == COST and has(flags, WAIVE_COST)) and applies(limit)
end

local function checkGeneral(c, position, amounts, flags, pending)
  for l, limit in ipairs(shapes[c].limits) do
    if enforced(limit, flags) then
      local amount = input[amounts + limit.measure]
      local wait, bursts = judge(c, limit, amount)
      if bursts then
        pending[#pending + 1] = { BURST_BEGAN, position, l - 1, limit.burst }
      elseif wait ~= 0 and limit.soft then
        pending[#pending + 1] = { BREACHED, position, l - 1, min(MAX_AMOUNT, probe(c, limit, limit, 0) + amount) }
      elseif wait ~= 0 then
        local size = sizeOf(limit)
        local _, room = probe(c, limit, size, 0)
        block(position, l - 1, size.capacity, room, wait)
      end
    end
  end
end

-- keepNotes turns what the checks found into notes. Bursts begin here, unless nothing is taken.
local function keepNotes(pending, taking)
  local notes = {}
  for _, note in ipairs(pending) do
    if note[1] == BREACHED then
      notes[#notes + 1] = note
    elseif taking and fetch(note[4].name)[2] <= now then
      notes[#notes + 1] = { BURST_BEGAN, note[2], note[3], beginBurst(note[4]) }
    end
  end
  return notes
end

local function chargeGeneral(c, amounts)
  local shape = shapes[c]
  local a, b = input[amounts + shape.measureA], input[amounts + shape.measureB]
  if shape.kind == PERIOD then
    chargePeriod(c, a)
  elseif shape.kind == WINDOW and (a > 0 or b > 0) then
    advanceGauges(c, sizeOf)
    chargeWindow(c, a, b)
  end
end

local function admit(i)
  local flags, r, general, amounts, first = input[i + 3], input[i + 4], input[i + 7], i + 8, i + 16
  local stop = first + input[i + 15] - 1
  local requests, tokens = input[amounts + 1], input[amounts + 2]
  if (general or input[i] < fence or now < input[i + 1] or now >= input[i + 2]) and refuse(i, first, stop, general) then
    return stop + 1
  end

  local outcome, existing, pending = DONE, held[r], general and {}
  if existing then
    local at, expires = unpackBytes(HEADER, existing)
    outcome = expires > now and REPEATED or LAPSED
    if outcome == REPEATED then
      held[r], heldChanged[r] = pack(HEADER, at, expires, 1) .. sub(existing, NONCE), true
    end
  else
    local needA, needB = requests > 0 and requests or 1, tokens > 0 and tokens or 1
    blockedAt = nil
    for k = first, stop do
      local c = input[k]
      local capacity = capacityA[c]
      if capacity then
        if needA > capacity - totalA[c] then
          blockPlain(c, k - first, 0, capacity, capacity - totalA[c], needA)
        end
        capacity = capacityB[c]
        if needB > capacity - totalB[c] then
          blockPlain(c, k - first, 1, capacity, capacity - totalB[c], needB)
        end
      else
        checkGeneral(c, k - first, amounts, flags, pending)
      end
    end
    if blockedAt then
      outcome = DENIED
      if has(flags, WAITING) then
        announceUntil, stateChanged = now + WAIT_NOTICE, true
      end
    end
  end

  local taking = outcome == DONE and flags % 2 < DRY_RUN
  local notes = general and outcome == DONE and keepNotes(pending, taking)
  if taking then
    open(r, input[i + 5], input[i + 6], general)
    for k = first, general and stop or 0 do
      if shapes[input[k]] then
        chargeGeneral(input[k], amounts)
      end
    end
  end

  local limitA, roomA, resetA, limitB, roomB, resetB = 0, MAX_AMOUNT + 1, 0, 0, MAX_AMOUNT + 1, 0
  for k = first, stop do
    local c = input[k]
    local capacity = capacityA[c]
    if capacity then
      local a, b = totalA[c], totalB[c]
      if taking and requests + tokens > 0 then
        a, b = a + requests, b + tokens
        totalA[c], totalB[c] = a, b
        if last[c] < now then
          last[c] = now
        end
        dirty[c] = true
      end
      if capacity - a < roomA and roomA > 0 then
        limitA, roomA, resetA = capacity, capacity - a, a > 0 and last[c] + spans[c] - now or 0
      end
      capacity = capacityB[c]
      if capacity - b < roomB and roomB > 0 then
        limitB, roomB, resetB = capacity, capacity - b, b > 0 and last[c] + spans[c] - now or 0
      end
    else
      for _, limit in ipairs(shapes[c].limits) do
        if not limit.soft and limit.measure ~= COST and (periods[c] or spans[c]) and applies(limit) then
          local size = sizeOf(limit)
          local _, room, resetIn = probe(c, limit, size, 0)
          if limit.measure == REQUESTS and room < roomA then
            limitA, roomA, resetA = size.capacity, room, resetIn
          elseif limit.measure ~= REQUESTS and room < roomB then
            limitB, roomB, resetB = size.capacity, room, resetIn
          end
        end
      end
      if taking then
        addWatched(notes, c, k - first)
      end
    end
  end

  local o = outputSize
  output[o + 1], output[o + 2], output[o + 3], output[o + 4], output[o + 5] = outcome, instant, limitA, roomA, resetA
  output[o + 6], output[o + 7], output[o + 8], output[o + 9] = limitB, roomB, resetB, 0
  outputSize = o + 8
  if existing then
    reply(existing)
  elseif outcome == DENIED then
    reply(blockedAt, blockedLimit, blockedCapacity, blockedRoom, blockedWait)
  elseif notes then
    replyList(notes)
  else
    outputSize = o + 9
  end
  return stop + 1
end
